"""The parts of `compare_corrections.py`."""
