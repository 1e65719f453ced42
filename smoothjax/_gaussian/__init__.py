"""The Gaussian engine: linear Gaussian chains, given as arrays. It knows no model."""
