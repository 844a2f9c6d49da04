# Any other argument of Lightning's Trainer can be added with a plus: +trainer.gradient_clip_val=1.
accelerator: auto  # auto (CUDA if there is one, and the log is large), cpu or cuda
devices: 1  # above 1, DDP with a process for each
num_nodes: 1  # machines, under torchrun or SLURM
max_epochs: null  # a cycle's length, or its limit for demand or with a patience; by default 4 to 48, or 2 with init. An epoch is at most 1M auctions a process
patience: null  # stop after this many epochs without a better validation score; by default a cycle runs to its end
batch_size: null  # over all processes; by default 1/32 of the log, from 32 to 4000, or to 16384 on CUDA
refit: true  # once all is chosen, learn from the validation auctions too; not under a fill target, and beyond 1M auctions only for auto's network
compile: false  # run the objective through torch.compile
cuda_graph: true  # on CUDA, replay each step as one graph, where that is possible
callbacks: null  # Lightning callbacks: '[{_target_:lightning.pytorch.callbacks.LearningRateMonitor}]'
optimizer: null  # in place of AdamW: '{_target_:torch.optim.SGD,momentum:0.9}'
scheduler: null  # stepped after each epoch: '{_target_:torch.optim.lr_scheduler.ExponentialLR,gamma:0.9}'
checkpoint_seconds: 5.0  # the least time between checkpoints, which are taken between epochs
