# The cliff becomes a ramp below the top bid.
defaults: [gamma, _self_]

name: gamma_upper
