"""Reading a user's file in three stages: text, then table, then time. `series.read_series` runs them."""
