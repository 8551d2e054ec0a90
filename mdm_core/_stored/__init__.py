"""The stored form of an estimator, and the migrations of earlier ones."""
