"""Matrix-free linear algebra on the voxels of a mask, for the Stokes solve and Jacobian matching."""
