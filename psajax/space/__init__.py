"""Where candidates may lie."""
