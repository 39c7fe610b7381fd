# @package _global_
# Digits without the singular-value regulariser, with a tenth of it, and as printed.
defaults:
  - override /task: digits
  - override /controller: paper
  - override /estimator: paper

cycles: 2500

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      controller.regularization: 0,0.1,1
      seed: 0,1
