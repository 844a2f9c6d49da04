# Your own torch.nn.Module of (layout). Any other key, such as model.width=32, is an argument of its class.
name: custom
_target_: null  # its dotted name, as in package.Net; the current folder is searched too
link: auto  # identity, log, or auto to go by how heavy the bids' tail is
lr: 0.005  # AdamW's learning rate
weight_decay: 0.05  # and its weight decay, or several to choose among; it eases on logs of over 30,000 auctions
