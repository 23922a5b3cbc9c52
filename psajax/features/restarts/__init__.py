"""Restarts inside the step: each lane ends, pauses and begins searches on its own schedule."""
