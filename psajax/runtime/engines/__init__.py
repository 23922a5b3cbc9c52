"""These modules hold the engines, which advance runs either in compiled loops or a generation at a time from Python."""
