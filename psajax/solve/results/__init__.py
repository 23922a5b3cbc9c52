"""These modules hold `Result`, its message and its file format."""
