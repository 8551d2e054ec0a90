"""The shape of each noise source, from the sums that `moments` keeps."""
