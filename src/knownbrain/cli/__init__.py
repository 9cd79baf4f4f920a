"""The command line. Each command imports its recipe when it runs, so that --help is quick."""
