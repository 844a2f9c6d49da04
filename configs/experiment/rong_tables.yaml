# @package _global_
# Tables 1 and 2 of Rong et al. Change them with study.KEY=VALUE.
study:
  name: rong
  rounds: [5000000, 50000000]
  slots: [2, 3, 4]
  bidders: 5
  c: 1.0
  ctr: [1.0, 0.7, 0.5, 0.35]
  repeats: 3
  most_samples: 1000000  # a longer sample is cut to this many values, which barely moves the reserve
