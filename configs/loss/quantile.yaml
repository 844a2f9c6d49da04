# A baseline: a quantile of the top bid.
name: quantile
quantile: 0.3  # which one
