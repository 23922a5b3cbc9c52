"""A caller's arguments, checked and flattened."""
