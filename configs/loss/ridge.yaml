# A baseline: squared error against the top bid.
name: ridge
