"""The results of the verbs, and their text and tables."""
