_target_: stimtrain.tasks.digits.digits
loss: hinge  # or squared_error
input_channels: null  # numbered from 0, as in [3,7,10-22]; null takes the first
output_channels: null  # null takes the next
lasts: 0  # minutes for which the task must go on passing while the tissue rests
amplitude: 0.2  # the stimulus of an input that is on
