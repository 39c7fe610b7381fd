# The paper's one-cycle gradient descent: see docs/paper.md. Values that differ from the printed ones come
# from single pilot runs on seeds 100 to 104, so small differences are not established.
_target_: stimtrain.control.paper.PaperController
# Factor on gamma = 1 / ((bound / 10)^2 c N^2); null is 30 for a structural task, else 1. At the Methods' 1
# the ring's weights outrun the estimate, and at the supplement's N it learns more slowly.
step_penalty: null
# Factor on the singular-value regulariser. At the printed 1 it outweighs the task's gradient long before
# the weights can carry the digits.
regularization: 0.03
overshoot: 0.0 # q, as a fraction of the largest amplitude; the printed 0.1 brought no gain
# Share of a structural cost below 0.7 that a cycle must remove. At the printed 0, silence, which gains a
# little through homeostasis and has no gradient, can be accepted for hundreds of cycles.
late_gain: 0.001
max_steps: 40 # descent steps in a cycle, over all resets; the paper has no limit
guard: 0.05 # plan again if a probed rate is this far from the planned one; null does not probe
wake: true # not in the paper: lift the warm start's silenced neurons to where they have a gradient
# Between lit and dark outputs, in the hinge that is descended. At the printed 0.12 it drives the network
# unstable, and at 0.024, the same in our unit, it fades before the worst pair has separated.
gap: 0.055
sharpness: 2.0 # factor on that hinge's gamma = 1 / (gap / 2)^2; at the printed 1, one bad pair hardly counts
positive_starts: null # random starts from 0 up; null is as printed: true for a structural task, else false
