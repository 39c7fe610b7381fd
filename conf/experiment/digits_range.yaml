# @package _global_
# Digits with weaker and stronger stimulation. The digits' own inputs stay at 0.2.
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
      stimulation: >-
        {min: -0.1, max: 0.1},
        {min: -0.15, max: 0.15},
        {min: -0.2, max: 0.2},
        {min: -0.25, max: 0.25},
        {min: -0.3, max: 0.3}
      seed: 0,1
