# Without data.path, climbs a simulated market (see ascent). With it, learns from randomised floors in data.floor.
name: first_price
response: null  # perfect, mixture or none: assume this, where floors never vary; equilibrium recovers values from sealed bids
shading: 0.7  # under that assumption, a bid as a share of the bidder's value
responsive: 0.5  # for mixture, the share of bidders who respond
