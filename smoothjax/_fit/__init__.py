"""Fitting parameters by gradient. The loops run on the host, so that they can be watched and interrupted."""
