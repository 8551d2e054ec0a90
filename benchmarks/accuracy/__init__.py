"""How close the estimates come to the truth, and how honest their intervals and warnings are."""
