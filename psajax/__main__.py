"""This module lets `python -m psajax` run the `psajax` command."""

import sys

from psajax.cli import main

if __name__ == "__main__":
    sys.exit(main())
