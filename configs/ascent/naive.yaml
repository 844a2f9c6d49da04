# Variant I: the naive gradient. Its settings are ascent.method.lr, lowest, perturbation, bidding, demand and quantile.
defaults: [default, _self_]

method:
  bidding: naive  # naive, bid_truncation or quantile_truncation
  demand: naive  # naive, logistic, network or shared
  quantile: null  # q; by default chosen from each round's data
  perturbation: 0.1  # the arms lie this share below and above the floor
  lr: 0.3  # round t steps by lr / sqrt(t) times the gradient, in units of the highest value
  lowest: 0.02  # the least floor, in the same units
