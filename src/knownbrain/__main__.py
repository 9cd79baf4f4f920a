"""`python -m knownbrain`"""

from knownbrain.cli.main import main

main()
