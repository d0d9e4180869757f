"""Fixed effects, random effects and ridge-penalized features, as blocks that are eliminated."""
