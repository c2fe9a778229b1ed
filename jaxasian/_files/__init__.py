"""Trade, market and book files."""
