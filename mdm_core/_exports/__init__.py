"""An estimate in the terms of another tool, one module per format."""
