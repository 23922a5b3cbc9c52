"""The parts of `benchmark_bbob.py`."""
