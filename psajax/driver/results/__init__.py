"""`Result`, its history and its file."""
