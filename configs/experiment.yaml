# Begin with start=. After that, give each day's log as data.path: one row an auction, with segment, floor and bid.
defaults:
  - data: default
  - base
  - _self_

out: floor-experiment  # a folder for state.json and floors.csv, the arms to serve next
start: null  # the first floor of each new segment: {home:0.2,video:1.5}
segment: segment  # the log's segment column; data.floor and data.top_bid name the other two
min_reserve: 0.0  # no floor or arm goes below this; the state remembers this and the next three
max_reserve: null  # nor above this
max_step: 0.5  # a floor changes by a ratio of at most 1 + max_step a round
min_auctions: 30  # a segment holds until two floors have this many auctions each
fields: null  # also write floors.json for Prebid, with segments as values of these: [adUnitCode]
currency: USD  # Prebid: the currency of the floors
price_scale: 1.0  # Prebid: multiplies the log's prices into CPM
skip_rate: 0  # Prebid: the percentage of auctions left without floors
