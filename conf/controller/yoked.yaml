# A control experiment: another run's protocol, shuffled over the electrodes. See docs/reference/simulators.md.
_target_: stimtrain.files.yoked.yoked_from_file
file: null # from stimtrain-export
seed: ${seed} # draws the shuffle
