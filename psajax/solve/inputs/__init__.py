"""These modules check a caller's arguments and flatten them. The values may be traced."""
