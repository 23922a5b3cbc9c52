"""These modules test a finished run's claims of success and feasibility with a few more evaluations."""
