# For auction=first_price on a simulated market. The default is FloorExperiment; the others are the paper's variants.
rounds: 100  # each serves a low and a high floor
auctions: 500  # in each arm of a round
repeats: 20  # independent runs, for the bands
start: null  # the first floor; by default a third of the best
