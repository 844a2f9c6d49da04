# Several slots, paid by the click.
name: gsp
ctr: [1.0, 0.7, 0.5]  # each slot's click-through rate, from the top
pricing: gsp  # gsp, or vcg if the logged bids are true values
