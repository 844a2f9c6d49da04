name: kernel
kernel: rbf  # rbf or polynomial
bandwidth: 0.7  # rbf: relative to the typical length of an input
degree: 2  # polynomial
landmarks: 512  # exact up to this many rows, and Nyström's approximation beyond
link: identity  # identity, log, or auto to go by how heavy the bids' tail is
lr: 0.02  # AdamW's learning rate
weight_decay: 0.01  # and its weight decay, which eases on logs of over 30,000 auctions
