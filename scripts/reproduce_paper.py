"""Every experiment of the paper. The same as `psajax reproduce`; see `--help`."""

import sys

from psajax.cli import main

if __name__ == "__main__":
    sys.exit(main(["reproduce", *sys.argv[1:]]))
