"""Compiling in stages: small compiled functions, and the control flow that joins them on the host or under `jit`."""
