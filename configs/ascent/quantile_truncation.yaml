# Variant III: quantile truncation, and naive demand.
defaults: [naive, _self_]

method: {bidding: quantile_truncation}
