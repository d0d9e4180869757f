"""`Fit` and `Path`, and how they print."""
