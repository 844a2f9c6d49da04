# One row a bid, from unlike, correlated bidders.
name: bidders
auctions: 30000  # the length of the log
bidders: 50  # in all
per_auction: 6  # about this many in each
