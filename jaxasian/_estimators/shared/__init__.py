"""Arithmetic averages on a market that takes steps, read off paths that many of them can share."""
