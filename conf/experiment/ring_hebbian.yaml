# @package _global_
# The paper's five settings with Hebbian inhibition, in its order.
defaults:
  - override /task: ring
  - override /rule: hebbian
  - override /controller: paper
  - override /estimator: paper

cycles: 1000

limits:
  allow_runaway: true  # the paper stimulates on

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      rule: >-
        {theta: [0.12, 0.08], theta0: 0.08},
        {theta: [0.08, 0.12], theta0: 0.08},
        {theta: [0.2, 0.16], theta0: 0.08},
        {theta: [0.2, 0.08], theta0: 0.08},
        {theta: [0.16, 0.12], theta0: 0.08}
      seed: 0
