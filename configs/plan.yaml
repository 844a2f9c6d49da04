defaults:
  - base
  - _self_

rounds: null  # M, the auctions in all
bidders: null  # N, the bidders in each
slots: null  # K, which must be fewer than the bidders
c: 1.0  # the constant of the sample complexity, which the paper leaves open
out: plan.json  # the result; a plot goes beside it, as .png
overwrite: false  # replace out
