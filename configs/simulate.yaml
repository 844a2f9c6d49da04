defaults:
  - auction: second_price
  - market: ${auction}
  - base
  - _self_

seed: 0  # changes the draws, not the market
out: log.csv  # .csv or .parquet
overwrite: false  # replace out
