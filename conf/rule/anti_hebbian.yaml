defaults:
  - own
  - _self_

inhibition: anti_hebbian
