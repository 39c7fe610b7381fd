# The paper's one-cycle gradient descent. docs/paper.md gives the printed values, and why some differ here.
_target_: stimtrain.control.paper.PaperController
step_penalty: null # factor on gamma = 1 / ((bound / 10)^2 c N^2); null is 30 for a structural task, else 1
regularization: 0.03 # factor on the singular-value regulariser; printed: 1
overshoot: 0.0 # q, as a fraction of the largest amplitude; printed: 0.1
late_gain: 0.001 # share of a structural cost below 0.7 that a cycle must remove; printed: 0
max_steps: 40 # descent steps in a cycle, over all resets
guard: 0.05 # plan again if a probed rate is this far from the planned one; null does not probe
wake: true # not in the paper: lift the warm start's silenced neurons to their threshold
gap: 0.055 # between lit and dark outputs, in the hinge that is descended; printed: 0.12
sharpness: 2.0 # factor on that hinge's gamma = 1 / (gap / 2)^2; printed: 1
positive_starts: false  # faster on the Hebbian ring at first, but anti-Hebbian rings then run away
