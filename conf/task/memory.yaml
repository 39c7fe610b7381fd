# Working memory: see docs/how-to/tasks.md.
_target_: stimtrain.tasks.memory.Memory
items: 3
delay: 2.0  # seconds from the end of the cue to the probe in which the answer is counted
accuracy: 0.9  # of single trials, from which the task is learned
input_channels: null  # numbered from 0, as in [3,7,10-22], and shared out among the items; null takes the first
output_channels: null  # likewise; null takes the next
lasts: 0  # minutes for which the task must go on passing while the tissue rests
amplitude: 0.2  # of a cue
