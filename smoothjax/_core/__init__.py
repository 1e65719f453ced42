"""What every method shares: models, distributions, data, results and small numerical tools."""
