"""Curves, markets and contracts, and the `Problem` that they reduce to."""
