"""Fitting markets to quotes."""
