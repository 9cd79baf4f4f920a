"""A tool's answers against the truth."""
