"""The parts of `check_device.py`, which checks and times psajax on a GPU."""
