# Your own module or function of (reserve, top, second). Any other key is an argument of it.
name: custom
_target_: null  # its dotted name, as in package.MyLoss
