"""The conditional method."""
