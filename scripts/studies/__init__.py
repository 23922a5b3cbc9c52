"""The studies behind the commands in `scripts/`.

`trials.py`, `study.py` and `report.py` are the harness that they share. docs/benchmarks/running.md describes it.
"""
