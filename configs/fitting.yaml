defaults:
  - data: default
  - auction: second_price
  - model: auto
  - loss: smoothed
  - solver: gradient
  - trainer: default
  - logger: csv
  - market: ${auction}
  - _self_

min_reserve: 0.0  # no reserve goes below this
max_reserve: null  # nor above this
min_fill_rate: null  # give up revenue to sell at least this share, such as 0.8
seed: 0  # the same seed gives the same result
overwrite: false  # replace the results in out
