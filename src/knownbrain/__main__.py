"""The start of `knownbrain`, and of `python -m knownbrain`."""

import sys


def main() -> None:
    try:
        from knownbrain.cli.main import run
    except KeyboardInterrupt:  # before the command line is there to end quietly
        sys.exit(130)
    run()


if __name__ == "__main__":  # workers import this module too
    main()
