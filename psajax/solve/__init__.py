"""The pure solver: a frozen problem, and `init`, `advance` and `report`. All of it can be traced. Private."""
