"""The recipes of `knownbrain dwi` and `knownbrain compat CreateDTICohort`."""
