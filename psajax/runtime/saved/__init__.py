"""These modules decide whether a saved search is of the problem at hand, and take it up again."""
