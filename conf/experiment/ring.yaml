# @package _global_
# The paper's second task, as in its main text.
defaults:
  - override /task: ring
  - override /controller: paper
  - override /estimator: paper

cycles: 1000

limits:
  allow_runaway: true  # the paper stimulates on

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(10)
