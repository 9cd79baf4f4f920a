"""Readers of the tables and reports that morphometry tools write."""
