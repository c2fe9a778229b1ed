"""The first attempt at a tolerance: the conditional method, on a small stand-in."""
