"""How prices scatter about their forwards: the martingales, and the schemes that step them."""
