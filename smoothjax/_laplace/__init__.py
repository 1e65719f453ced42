"""The Laplace method: the mode of the whole path, and a Gaussian about it."""
