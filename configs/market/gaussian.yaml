# The data of Mohri and Muñoz Medina.
name: gaussian
auctions: 16000  # the length of the log
dimensions: 200  # features
sigma: 1.0  # the noise on each bid
world: 0  # picks the true weights
