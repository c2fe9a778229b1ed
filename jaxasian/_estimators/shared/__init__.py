"""Simulating a market once, and evaluating any number of trades on the stored paths."""
