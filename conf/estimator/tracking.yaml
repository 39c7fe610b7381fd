# Predicts each cycle's plasticity, then corrects the prediction with probes.
_target_: stimtrain.estimation.tracking.TrackingEstimator
probes: 12 # the most in a cycle, the task's inputs included
first_probes: null # null is 3 a neuron, or 30 if noise is expected
