# @package _global_
# Digits without the singular-value regulariser, with a tenth of it, and as printed.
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
      controller.regularization: 0,0.03,1
      seed: 0,1
