"""This private package runs the solver from Python, with devices, rounds, checkpoints and callbacks."""
