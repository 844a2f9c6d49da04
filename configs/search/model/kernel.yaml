kernel: {choices: [rbf, polynomial]}
bandwidth: {low: 0.1, high: 3.0, log: true}
degree: {low: 2, high: 4}
lr: {low: 0.003, high: 0.1, log: true}
weight_decay: {low: 0.001, high: 1.0, log: true}
