random_starts: {low: 0, high: 6}
gammas: {choices: [[1.0, 0.3, 0.1], [0.3, 0.1, 0.03], [2.0, 0.5, 0.2]]}
