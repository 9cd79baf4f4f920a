"""The renderers that are networks. All but `look`, `canvas` and `protocol` need torch."""
