"""Turn the bytes that users send or save into batches."""
