# Your own target weights: see docs/how-to/tasks.md.
_target_: stimtrain.files.tasks.structure_from_file
file: null
entry: null  # the sheet or array, if the file has several
rows: null  # pre, if the file's rows are presynaptic
peak: null  # scale the target so that its strongest synapse has this size
