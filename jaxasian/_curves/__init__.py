"""Functions of time for volatilities, rates, dividends and correlations, and their integrals."""
