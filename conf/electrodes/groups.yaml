defaults:
  - single
  - _self_

_target_: stimtrain.tissue.electrodes.groups
size: 2  # consecutive neurons that share an electrode
