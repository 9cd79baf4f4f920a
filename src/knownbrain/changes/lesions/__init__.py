"""White-matter lesions that appear, grow and shrink."""
