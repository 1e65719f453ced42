"""Searches for the minimum of a loss, and the tests that they have found it."""
