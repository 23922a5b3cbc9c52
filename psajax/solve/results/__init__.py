"""These modules hold `Result`, its message, its printed form and its file format."""
