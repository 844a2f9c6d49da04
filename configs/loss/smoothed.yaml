# For linear, mlp and kernel: revenue with its kink and cliff smoothed.
name: smoothed
alpha: 10.0  # the sharpness, in units of one over each auction's top bid
final_alpha: 50.0  # reached by equal ratios over the first 8 epochs
