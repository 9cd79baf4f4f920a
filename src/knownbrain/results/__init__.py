"""What a simulation returns: the truth, the result folder and its report."""
