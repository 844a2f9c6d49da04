# Google Ad Manager's NetworkBackfillBidsJoinable files. Blocked bids are left out; those under a floor stay.
defaults: [default, _self_]

auction_id: [KeyPart, TimeUsec2]
bid: BidPrice
rule: first_price
time: TimeUsec2
features: [AdUnitId, Country]
categorical: [AdUnitId, Country]
keep:
  BidRejectionReason: [Winner, Outbid, Floor, Optimized pricing]
