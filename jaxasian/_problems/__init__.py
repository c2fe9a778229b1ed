"""A contract on a market, reduced to all that an estimator needs to know."""
