# @package _global_
# The paper's twelve settings with anti-Hebbian inhibition, in its order.
defaults:
  - override /task: ring
  - override /rule: anti_hebbian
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
        {theta: [0.175, 0.1], eta: [1, -1.1], beta1: 6.25, beta2: 2.5},
        {theta: [0.2333, 0.1333], eta: [1, -1], beta1: 6.25, beta2: 2.5},
        {theta: [0.08571, 0.08571], eta: [1, -1.5], beta1: 6.25, beta2: 2.5},
        {theta: [0.1143, 0.05714], eta: [1, -0.9], beta1: 3.125, beta2: 2.5},
        {theta: [0.05714, 0.08571], eta: [1, -1.5], beta1: 1.25, beta2: 2.5},
        {theta: [0.12, 0.08], eta: [1, -2], beta1: 3.125, beta2: 2.5},
        {theta: [0.16, 0.08], eta: [1, -1.1], beta1: 3.125, beta2: 2.5},
        {theta: [0.16, 0.12], eta: [1, -1.1], beta1: 3.125, beta2: 2.5},
        {theta: [0.16, 0.12], eta: [1, -3], beta1: 3.125, beta2: 2.5},
        {theta: [0.16, 0.12], eta: [1, -1.3], beta1: 1.25, beta2: 2.5},
        {theta: [0.12, 0.12], eta: [1, -1.3], beta1: 3.125, beta2: 2.5},
        {theta: [0.12, 0.08], eta: [1, -1.3], beta1: 1.25, beta2: 2.5}
      seed: 0
