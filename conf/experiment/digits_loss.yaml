# @package _global_
# The worst-pair cost against the plain squared error.
defaults:
  - override /task: digits
  - override /controller: paper
  - override /estimator: paper

cycles: 2000

limits:
  allow_runaway: true  # the paper stimulates on

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      task.loss: hinge,squared_error
      seed: 0,1
