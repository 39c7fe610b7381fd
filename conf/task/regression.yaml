# Rows of features with a number to give for each: see docs/how-to/tasks.md.
_target_: stimtrain.files.labelled.regression_from_file
dataset: null  # diabetes, in place of a file
file: null  # a table of numeric features
label: null  # the title of its column of values
entry: null  # the sheet, if the workbook has several
ignore: null  # titles of columns that are no features, as in [id,date]
keep: null  # titles of features that look like the rows' names
test_share: 0.3  # of the rows, to hold out
test_file: null  # a table of held-out rows, in place of that share
split_seed: 0
encoding: tuning  # or direct
r2: 0.8  # of single trials of training rows, from which the task is learned
amplitude: 0.2  # the strongest stimulus among the inputs
input_channels: null  # numbered from 0, as in [3,7,10-22]; null takes the first
output_channels: null  # whose mean rate is the answer; null takes the next
lasts: 0  # minutes for which the task must go on passing while the tissue rests
