# The DC algorithm, for model=linear and model=kernel.
name: dc
gammas: [1.0, 0.3, 0.1]  # the values of γ to choose among; the starts are compared at the first
norms: [4.0, 1.0, 0.5]  # those of Λ, as multiples of the norm of the ridge solution
random_starts: 4  # besides the ridge and the convex solutions
max_steps: 60  # DC steps from each start
