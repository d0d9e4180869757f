"""Instrumental variables: two-stage least squares, its tests, and selection."""
