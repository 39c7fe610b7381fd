defaults:
  - own
  - _self_

inhibition: hebbian
