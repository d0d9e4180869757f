"""The plugin contract, discovery, and the checks of what a plugin returns."""
