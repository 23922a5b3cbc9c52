"""What a run can do without. Each goes in through a seam, and only `recipe` and `start` know them all."""
