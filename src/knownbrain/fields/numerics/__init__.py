"""Matrix-free linear algebra on the voxels of a mask."""
