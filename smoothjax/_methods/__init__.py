"""The methods. Each puts the engines together."""
