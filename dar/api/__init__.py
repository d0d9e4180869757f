"""The public calls, which read their arguments, build a model, and hand it to an estimator."""
