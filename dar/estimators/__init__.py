"""The estimators, each of which takes a `Model`."""
