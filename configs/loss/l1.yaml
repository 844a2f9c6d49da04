# A baseline: absolute error against the top bid.
name: l1
