# A reserve for each bidder. Bids below their reserves are dropped before the auction.
name: eager
