"""A finished run's claims of success and feasibility are tested here with a few more evaluations."""
