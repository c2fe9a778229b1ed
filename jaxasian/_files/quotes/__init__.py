"""Files of option quotes, as their vendors write them."""
