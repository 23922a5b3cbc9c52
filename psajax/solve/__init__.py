"""This private package is the pure solver: a frozen problem, and `init`, `advance` and `report`. All can be traced."""
