"""`python -m riderflow`."""

from riderflow.cli.main import main

main()
