defaults:
  - fitting
  - ascent: default
  - experiment: null
  - base
  - _self_

out: outputs/train-${now:%Y%m%d-%H%M%S}  # the run folder; an interrupted run resumes in it
