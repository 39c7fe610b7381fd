# Plans the whole remaining protocol, and revises it as recordings come in.
_target_: stimtrain.control.lookahead.Lookahead
optimizer:
  _target_: torch.optim.Adam # any torch.optim.Optimizer; add its arguments as +controller.optimizer.NAME=VALUE
variables: stimulation # what it steps; rates are those to evoke, and auto takes rates where the rig allows any
feedback: null # holds the planned rates from each recording; null does so for brief cycles and a fast rule
horizon: null # a first guess at the cycles needed; null is the task's own
segments: 40 # different stimuli in a plan
steps: 900 # of the optimiser, on the first plan
step_size: 0.025 # scales the learning rate; under Adam, about the first moves of a planned rate, and amplitudes move 8 times as far
review_steps: 40 # of the optimiser, when a plan that is nearly right is revised
upkeep_effort: 0.01 # the price of stimulation while a learned task is held
