"""From checked inputs to the standardized X, H and K of a `Model`."""
