# Variant II: bid truncation, and naive demand.
defaults: [naive, _self_]

method: {bidding: bid_truncation}
