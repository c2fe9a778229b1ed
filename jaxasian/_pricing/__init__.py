"""Prices and Greeks with their errors."""
