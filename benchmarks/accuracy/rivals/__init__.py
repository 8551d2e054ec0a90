"""Other people's methods, written from their mathematics, for comparison only."""
