"""From checked inputs to a standardized problem, and from its solution to a fitted model."""
