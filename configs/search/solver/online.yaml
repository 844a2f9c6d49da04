alpha: {low: 4.0, high: 80.0, log: true}
max_lr: {low: 0.001, high: 0.1, log: true}
switch_every: {low: 100, high: 20000, log: true}
l2: {low: 1.0e-06, high: 0.03, log: true}
