"""The test problems of the studies."""
