"""Whether an answer is to be trusted."""
