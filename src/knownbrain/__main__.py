"""`python -m knownbrain`"""

from knownbrain.cli.main import main

if __name__ == "__main__":  # workers import this module too
    main()
