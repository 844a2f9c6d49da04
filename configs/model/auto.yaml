# Fits several models and their blends, and keeps the best on validation data, or a constant, or no reserve.
name: auto
candidates: [segments, linear, mlp, demand]  # kernel may be added, or the dotted name of your own class
evidence: 2.0  # standard errors by which to beat no reserve; half as many to beat the constant
