# A Weights & Biases sweep. Add your data.* keys to the command, then run
#   wandb sweep configs/wandb_sweep.yaml
#   wandb agent SWEEP_ID
program: reserve-torch
method: bayes
metric:
  name: validation_revenue
  goal: maximize
parameters:
  model.lr: {distribution: log_uniform_values, min: 0.001, max: 0.03}
  model.weight_decay: {distribution: log_uniform_values, min: 0.03, max: 5.0}
  model.price_points: {values: [64, 128, 192, 256]}
command:
  - ${program}
  - train
  - model=demand
  - logger=wandb
  - out=outputs/wandb/${oc.env:WANDB_RUN_ID}
  - ${args_no_hyphens}
