# Publishers whose prices jump part-way through the log.
name: drift
auctions: 400000  # the length of the log
publishers: 4  # each with its own price level
factor: 3.0  # what prices are multiplied by
at: 0.5  # after this share of the log
