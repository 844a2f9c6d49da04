# Estimates the distribution of bids given the features, and picks the reserve that earns the most under it.
name: demand
hidden: [64, 64]  # the width of each layer
embedding: 16  # the size of each label's vector
level_dropout: 0.05  # how often training hides a level, to prepare for unseen ones
price_points: 192  # the most prices to choose among
bumps: null  # smooth parts of the distribution, by default 3; 0 gives each price an output of its own, and is slower
members: null  # networks to average; by default 4 on a small log, down to 1 on a large one
epochs: null  # for how long to train, at most trainer.max_epochs; usually 12 on a small log, down to 4
lr: 0.005  # AdamW's learning rate; it rises to four times this and falls to 0
weight_decay: 1.0  # and its weight decay, which eases on logs of over 30,000 auctions
