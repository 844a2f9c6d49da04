hidden: {choices: [[64], [64, 64], [128, 128]]}
level_dropout: {low: 0.0, high: 0.3}
price_points: {choices: [64, 128, 192, 256]}
lr: {low: 0.001, high: 0.03, log: true}
weight_decay: {low: 0.03, high: 5.0, log: true}
