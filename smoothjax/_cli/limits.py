"""The largest input that the command reads."""

MAX_BYTES = 50_000_000
MAX_ROWS = 1_000_000
MAX_COLUMNS = 16_384
MAX_FORECAST = 100_000
