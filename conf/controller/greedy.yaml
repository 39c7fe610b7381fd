# The best stimulation for the next cycle alone, by Adam from several starts at once.
_target_: stimtrain.control.greedy.GreedyController
restarts: 3 # random starts, besides the last cycle's best
steps: 15 # Adam steps in a cycle
learning_rate: 0.25 # the first step, as a fraction of the largest amplitude
regularization: 0.01 # factor on the singular-value regulariser
guard: 0.05 # pass over a stimulus if a probed rate is this far from the planned one; null does not probe
