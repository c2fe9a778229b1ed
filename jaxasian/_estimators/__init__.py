"""Estimators: one replication of the price of a `Problem`."""
