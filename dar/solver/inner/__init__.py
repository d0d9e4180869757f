"""The solvers of one Newton step: a quadratic plus weighted norms, on the working set."""
