"""The shape of each noise source, and structure that the spec leaves out."""
