name: mlp
hidden: [64, 64]  # the width of each layer
embedding: 16  # the size of each label's vector
level_dropout: 0.05  # how often training hides a level, to prepare for unseen ones
link: auto  # identity, log, or auto to go by how heavy the bids' tail is
lr: 0.005  # AdamW's learning rate
weight_decay: [2.0, 0.05]  # and its weight decay, or several to choose among; it eases on logs of over 30,000 auctions
