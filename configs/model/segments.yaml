# The exact best reserve of each segment, falling back to coarser segments where data is thin.
name: segments
by: null  # [features], coarse to fine; by default chosen on validation data
min_auctions: null  # the least for a segment of its own; by default chosen on validation data
