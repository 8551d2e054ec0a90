"""A result as the command shows it: in words and tables, or as a picture."""
