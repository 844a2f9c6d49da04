# The DC algorithm, for model=linear and model=kernel.
name: dc
gammas: [0.3, 0.1, 1.0]  # the values of γ to choose among; the starts are compared at the first
norms: [4.0, 1.0, 0.5]  # those of Λ, as multiples of the norm of the ridge solution
random_starts: 3  # besides the ridge and the convex solutions
max_steps: 40  # DC steps from each start
