"""Which samples of a batch are new, in what order they count, and how far apart they are.

The rule: a sample is used, or it is a duplicate of one that was used, or it is rejected.
"""
