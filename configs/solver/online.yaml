# A linear model that is updated after each auction, in time order.
name: online
alpha: 20.0  # the sharpness of the smoothed revenue, in units of one over the top bid
learning_rates: 10  # M, the learning rates that run side by side
min_lr: 1.0e-05  # the lowest of them
max_lr: 0.01  # and the highest
switch_every: null  # N, the auctions between switches; by default 1% of the log, from 200 to 12,500
l2: 0.0001  # the regularisation weight of each feature
feature_l2: null  # other weights for some: {placement:0.01}
