"""Smiles: the local volatility of one asset, as a function of time and price."""
