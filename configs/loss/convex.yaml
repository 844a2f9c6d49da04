# A baseline: convex, and not calibrated.
name: convex
alpha: 0.5  # where the loss turns, from the top bid (0) to the second (1)
