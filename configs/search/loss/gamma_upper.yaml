gamma: {low: 0.1, high: 0.9, log: true}
final_gamma: {low: 0.01, high: 0.3, log: true}
