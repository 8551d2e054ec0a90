"""What callers hand over: a spec once, then batches."""
