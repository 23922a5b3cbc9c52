"""Check that a GPU gives the CPU's runs, and time it beside the peers."""

import sys
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1]))  # for a checkout that is not installed

from studies.device import main

if __name__ == "__main__":
    main()
