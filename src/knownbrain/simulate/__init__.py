"""The recipes, one a command: they read, wire the models together, and return a result."""
