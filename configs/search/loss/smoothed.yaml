alpha: {low: 2.0, high: 30.0, log: true}
final_alpha: {low: 15.0, high: 200.0, log: true}
