hidden: {choices: [[64], [64, 64], [128, 128], [64, 64, 64]]}
embedding: {choices: [4, 8, 16, 32]}
link: {choices: [identity, log]}
lr: {low: 0.001, high: 0.03, log: true}
weight_decay: {low: 0.03, high: 5.0, log: true}
