"""The particle filter and the backward pass under a guide."""
