"""These modules add a fit's residuals to its result, and say how well they determine each parameter."""
