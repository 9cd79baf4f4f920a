"""Training the learned renderers."""
