"""From steps to running sums J and b with E[b] = J α."""
