"""From checked inputs to a standardized problem: the clusters, H, K and the penalty factors."""
