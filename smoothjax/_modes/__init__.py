"""The mode of the whole path, and the Gaussian about it."""
