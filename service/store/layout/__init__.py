"""What is kept under which Redis key, and in what form."""
