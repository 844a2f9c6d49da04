# Posted prices over two years, whose level moves.
name: moving
auctions: 15000  # the length of the log
path: fall  # fall, rise, wander, jump, season, slots (each wanders alone) or steady
noise: 0.2  # the spread of a log price around its level
world: 0  # picks the slots' prices and the path
