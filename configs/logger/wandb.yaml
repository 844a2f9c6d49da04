name: wandb
project: reserve-torch  # the W&B project
entity: null  # the team or user
run_name: null  # by default W&B picks one
group: null  # by default, the jobs of a grid share one
tags: []  # the run's tags
offline: false  # log to the run folder only, for a later `wandb sync`
