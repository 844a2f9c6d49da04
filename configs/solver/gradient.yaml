name: gradient
warm_start: true  # first regress on the top bid, since revenue is flat far from it
line_search: true  # finish with the exact best multiple of the reserves
