min_auctions: {low: 2, high: 200, log: true}
guard: {low: 0.001, high: 0.2, log: true}
