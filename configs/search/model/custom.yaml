link: {choices: [identity, log]}
lr: {low: 0.001, high: 0.03, log: true}
weight_decay: {low: 0.003, high: 3.0, log: true}
