"""Which samples of a batch are new, in what order they count, and how far apart they are."""
