"""What the commands and the routes do with a whole record, so that both give the same answer."""
