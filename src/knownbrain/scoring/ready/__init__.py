"""Ready commands for well-known tools. Each runs the installation that the user has."""
