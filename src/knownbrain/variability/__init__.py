"""How brains differ between people: the statistical simulation of Xue et al. (2006)."""
