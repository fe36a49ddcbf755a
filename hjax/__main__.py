"""`python -m hjax` is the `hjax` command."""

from hjax.cli.main import main

main()
