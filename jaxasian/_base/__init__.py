"""Pytrees, input checks and numerical helpers that every stage uses."""
