"""A model bound to its data, and what every method derives from that."""
