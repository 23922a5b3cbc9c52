"""The paper's κ study. The same as `psajax sweep`; see `--help`."""

import sys

from psajax.cli import main

if __name__ == "__main__":
    sys.exit(main(["sweep", *sys.argv[1:]]))
