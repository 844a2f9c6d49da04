defaults:
  - fitting
  - optional search/model: ${model}
  - optional search/loss: ${loss}
  - optional search/solver: ${solver}
  - base
  - _self_

trials: 30  # how many settings to try; the first is the settings as given
folds: 1  # above 1, cross-validate each trial, for small logs
sampler: tpe  # tpe, cmaes or random
search: {}  # spaces come from configs/search; change one as search.model.lr.high=0.1
out: outputs/tune-${now:%Y%m%d-%H%M%S}  # the best trial's run folder, with trials.csv and study.db
