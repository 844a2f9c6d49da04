# Variant IV: bid truncation, and a demand model.
defaults: [naive, _self_]

method: {bidding: bid_truncation, demand: logistic}
