"""What the commands do. It is imported only once a command runs, so that `--help` is quick."""
