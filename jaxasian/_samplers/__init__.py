"""Samplers: randomized points in the unit cube, computed from their index."""
