"""Markets: the models of how prices move, each behind the interface `Market`."""
