"""Choosing the λ: folds, grids, criteria and the iteration."""
