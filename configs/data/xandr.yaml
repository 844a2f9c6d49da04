# Xandr's bid landscape feed, as text with a header. Eligible bids and those rejected by a floor stay.
defaults: [default, _self_]

auction_id: [auction_id_64, date_time]
bid: actual_bid_price
bidder: buyer_member_id
time: date_time
features: [ym_floor_id]
categorical: [ym_floor_id]
keep:
  bid_reject_reason: [0, 306, 310, 347, 400, 401, 606]
