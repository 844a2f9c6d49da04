# Xandr's bid landscape feed, as text with a header. It has no column that is known before the auction but the time.
# Eligible bids stay, and those that a floor rejected, by the NEC table: 306 reserve, 310 deal, 347 yield floor.
# For a feed with BRR codes, give 'data.keep={bid_reject_reason:[0,400,401,606]}'.
defaults: [default, _self_]

auction_id: [auction_id_64, date_time]
bid: actual_bid_price
bidder: buyer_member_id
time: date_time
features: []
keep:
  bid_reject_reason: [0, 306, 310, 347]
