"""Contracts, their dates, and the `Terms` that each of them reduces to."""
