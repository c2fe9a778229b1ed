"""What pricing returns, and how it is printed."""
