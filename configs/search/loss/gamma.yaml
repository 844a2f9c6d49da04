gamma: {low: 0.1, high: 2.0, log: true}
final_gamma: {low: 0.01, high: 0.3, log: true}
