# Your own input-output pairs: see docs/how-to/tasks.md.
_target_: stimtrain.files.tasks.association_from_file
file: null
entry: null  # the sheet, if the workbook has several
copies: null  # neurons for each input column; null sizes it to the file
picture_shape: null  # [rows, columns] in which to draw the outputs
loss: hinge  # or squared_error
input_channels: null  # numbered from 0, as in [3,7,10-22]; null takes the first
output_channels: null  # null takes the next
lasts: 0  # minutes for which the task must go on passing while the tissue rests
amplitude: 0.2  # the strongest stimulus among the inputs
