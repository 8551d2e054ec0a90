"""Speed and memory, beside peers and beside an earlier release."""
