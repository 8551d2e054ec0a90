"""Request bodies as gateways send them, turned into batches and points. No I/O happens here."""
