"""How a batch is cut up for a device. A plan changes what a generation costs, and its results only by rounding."""
