# Fits the tissue itself, and takes nothing in the model to be exact: see docs/twin.md.
_target_: stimtrain.estimation.twin.TwinEstimator
probes: 4 # after each cycle; half of them are the task's inputs
