"""Least squares on Dask input: one pass for the clusters, and one for the folds' Gram matrices."""
