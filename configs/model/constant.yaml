# The exact best single reserve. For lazy and eager auctions, one for each bidder.
name: constant
method: optimal  # lazy and eager: optimal, lazy (lazy-optimal) or monopoly
min_auctions: 20  # lazy and eager: bidders with fewer top bids share a reserve
guard: 0.01  # gsp: at least this share of the values must reach the reserve
