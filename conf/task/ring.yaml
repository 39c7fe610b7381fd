_target_: stimtrain.tasks.ring.Ring
goal: structure  # or function: train the bumps themselves, whatever the weights look like
amplitude: 0.06  # of a cue, at its centre
