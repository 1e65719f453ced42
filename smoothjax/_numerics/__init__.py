"""Numerical tools that know nothing of models: linear algebra, ascent, derivatives, random numbers, sharding."""
