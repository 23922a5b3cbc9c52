"""When a search ends, and which one follows it."""
