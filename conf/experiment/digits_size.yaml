# @package _global_
# Digits with fewer and more neurons between the 15 inputs and the 15 outputs.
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
      n_neurons: 50,70,100,150
      seed: 0,1
