# Trains the demand network, and serves it if it beats a constant and no reserve on validation data.
name: auto
candidates: null  # other models to choose among, in turn: [segments,linear,mlp,kernel,demand], or your own class
evidence: 2.0  # standard errors by which to beat no reserve; half as many to beat the constant
