"""The maximum likelihood smoother of Surya (2023): a particle filter, then a backward chain of modes."""
