"""Writing the table and the picture."""
