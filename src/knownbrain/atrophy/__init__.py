"""Prescribed volume change, and the biomechanical model that turns it into a field."""
