# @package _global_
# Digits on tissue whose rule differs from the controller's.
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
      mismatch: 0,0.1,0.2,0.3
      seed: 0,1
