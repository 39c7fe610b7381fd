# The paper's least-change update, with the mask and the neurons' types read once.
_target_: stimtrain.estimation.paper.PaperEstimator
probes: 10 # random probes in a cycle, besides the task's own inputs
threshold: 1.0e-9 # a weight that starts below this counts as no synapse; printed: 1.0e-6
