"""One module for each format, in three families. `detect` chooses among them."""
