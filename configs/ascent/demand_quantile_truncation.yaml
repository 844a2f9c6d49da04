# Variant V: quantile truncation, and a demand model.
defaults: [naive, _self_]

method: {bidding: quantile_truncation, demand: logistic}
