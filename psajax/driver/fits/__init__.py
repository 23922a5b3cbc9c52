"""What `least_squares` adds to a result: the residuals, and how well they determine each parameter."""
