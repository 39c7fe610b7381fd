# @package _global_
# The paper's first task, as in its main text.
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
      seed: range(10)
