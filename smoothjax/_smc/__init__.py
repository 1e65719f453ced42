"""Sequential Monte Carlo: the particle filter, its proposals, and the backward passes."""
