"""Saved models: one file of versioned JSON and arrays."""
