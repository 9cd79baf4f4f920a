"""How anatomy looks in a scan. Any of it combines with any change of anatomy."""
