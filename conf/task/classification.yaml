# Labelled rows of features: see docs/how-to/tasks.md.
_target_: stimtrain.files.labelled.classification_from_file
dataset: null  # iris, wine, breast_cancer or digits, in place of a file
file: null  # a table of numeric features
label: null  # the title of its column of labels
entry: null  # the sheet, if the workbook has several
ignore: null  # titles of columns that are no features, as in [id,date]
keep: null  # titles of features that look like an id or a copy of the label
classes: null  # the labels to keep, as in [0,1,2,3]; null keeps all
test_share: 0.3  # of each class's rows, to hold out
test_file: null  # a table of held-out rows, in place of that share
split_seed: 0
encoding: tuning  # or direct
accuracy: 0.9  # of single trials of training rows, averaged over the classes, from which the task is learned
input_channels: null  # numbered from 0, as in [3,7,10-22]; null takes the first
output_channels: null  # shared out equally among the classes; null takes the next
lasts: 0  # minutes for which the task must go on passing while the tissue rests
amplitude: 0.2  # the strongest stimulus among the inputs
