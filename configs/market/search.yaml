# One row a bid, at the equilibrium of GSP without a reserve.
name: search
auctions: 30000  # the length of the log
bidders: 5  # in each auction
ctr: ${oc.select:auction.ctr,${oc.create:[1.0,0.7,0.5]}}  # each slot's click-through rate
values: exponential  # exponential or lognormal
keywords: 10  # each scales the values
