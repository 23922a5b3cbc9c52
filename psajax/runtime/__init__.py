"""The loop around the solver, with all that needs a host: devices, rounds, checkpoints and callbacks. Private."""
