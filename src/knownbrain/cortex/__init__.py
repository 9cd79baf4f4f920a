"""Thinning of the cortex on its surfaces (Rusak et al., 2022), and the voxels that result."""
