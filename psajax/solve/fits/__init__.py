"""`least_squares` adds the residuals to a result, and says how well they determine each parameter."""
