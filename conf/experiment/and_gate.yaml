# @package _global_
# The paper's third task, with each controller.
defaults:
  - override /task: and_gate
  - override /controller: paper
  - override /estimator: paper

limits:
  allow_runaway: true  # the paper stimulates on

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      controller: paper,greedy,lookahead
      seed: range(10)
