# Each trial picks one of these models, and then its settings.
defaults:
  - demand@demand
  - mlp@mlp
  - linear@linear
  - segments@segments
