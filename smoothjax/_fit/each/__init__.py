"""Separate fits to many series, advanced together."""
