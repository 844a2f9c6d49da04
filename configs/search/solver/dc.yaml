random_starts: {low: 0, high: 6}
gammas: {choices: [[0.3, 0.1, 1.0], [0.1, 0.03], [1.0, 0.5, 0.2]]}
