"""Prices that are simulated in time steps: grids, schemes, and the problem that they make."""
