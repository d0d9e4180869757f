"""Intervals, the distortion test and treatment effects."""
