"""The recipes of `knownbrain variability`."""
