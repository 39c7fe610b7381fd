# Plans the whole remaining protocol, and revises it as recordings come in.
_target_: stimtrain.control.lookahead.Lookahead
optimizer:
  _target_: torch.optim.Adam # any torch.optim.Optimizer; add its arguments as +controller.optimizer.NAME=VALUE
variables: auto # what it steps: the stimulation, or the rates to evoke; auto takes rates where the rig allows any
horizon: null # first number of cycles to try; null is the task's own guess
search_rounds: 7 # the most descents after the first, in search of the shortest horizon
segments: 40 # different stimuli in a plan
steps: 700 # of the optimiser on the first horizon; half as many in each further round
step_size: 0.025 # scales the learning rate; under Adam, about the move of a planned rate in one step, and amplitudes move 4 times as far
review_steps: 40 # of the optimiser, to replan when recordings show that the plan has become worse
upkeep_effort: 0.03 # the price of stimulation while a learned task is held
