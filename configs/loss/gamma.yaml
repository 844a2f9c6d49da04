# The cliff becomes a ramp above the top bid.
name: gamma
gamma: 0.5  # the ramp's width, as a share of the top bid
final_gamma: 0.1  # reached by equal ratios over the first 8 epochs
