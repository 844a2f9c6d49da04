name: linear
link: identity  # identity, log, or auto to go by how heavy the bids' tail is
lr: 0.01  # AdamW's learning rate
weight_decay: 0.1  # and its weight decay, which eases on logs of over 30,000 auctions
