"""What prices are expected to be: offsets, and the coefficients of martingales."""
