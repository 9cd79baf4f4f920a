"""White-matter lesions in a head: its own mask, their places, and their extent at any time."""
