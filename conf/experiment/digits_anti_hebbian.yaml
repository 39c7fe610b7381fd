# @package _global_
# The paper's six settings with anti-Hebbian inhibition, in its order. The second is the default.
defaults:
  - override /task: digits
  - override /rule: anti_hebbian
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
        {theta: [0.08, 0.12], beta1: 4},
        {theta: [0.08, 0.12], beta1: 0.8},
        {theta: [0.1, 0.06], beta1: 4},
        {theta: [0.1, 0.06], beta1: 0.8},
        {theta: [0.12, 0.1], beta1: 4},
        {theta: [0.12, 0.1], beta1: 0.8}
      seed: 0,1
