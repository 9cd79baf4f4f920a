"""A standard study, a tool's runs and its scorecard, in one call."""
