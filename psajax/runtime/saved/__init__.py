"""These modules decide whether a saved search belongs to the problem at hand, and resume it."""
