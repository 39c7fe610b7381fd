# @package _global_
# The paper's six settings with Hebbian inhibition, in its order. It prints the same values for 4 and 6.
defaults:
  - override /task: digits
  - override /rule: hebbian
  - override /controller: paper
  - override /estimator: paper

cycles: 2000

limits:
  allow_runaway: true  # the paper stimulates on

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      rule: >-
        {theta: [0.2, 0.12], theta0: 0.08, beta1: 3.125, beta2: 0.5},
        {theta: [0.06, 0.1], theta0: 0.08, beta1: 3.125, beta2: 0.5},
        {theta: [0.12, 0.08], theta0: 0.08, beta1: 3.125, beta2: 0.5},
        {theta: [0.08, 0.12], theta0: 0.08, beta1: 3.125, beta2: 0.5},
        {theta: [0.1, 0.06], theta0: 0.08, beta1: 3.125, beta2: 0.5},
        {theta: [0.08, 0.12], theta0: 0.08, beta1: 3.125, beta2: 0.5}
      seed: 0,1
