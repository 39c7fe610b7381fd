defaults:
  - single
  - _self_

_target_: stimtrain.tissue.electrodes.array
side: 8  # electrodes along each side of a square grid
spread: 0.5  # the width of an electrode's effect, in units of the grid's pitch
