"""Diffusion tensors, their pathology and their signal: Tustison (2011) and Van Hecke (2009)."""
