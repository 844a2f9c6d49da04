min_auctions: {low: 3, high: 500, log: true}
