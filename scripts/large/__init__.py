"""Studies in many dimensions."""
