# A culture of three weeks or more: wired, firing at rest, bursting and drifting. See docs/reference/simulators.md.
defaults:
  - culture
  - _self_

grown: 0.5
density: 1.2
shuffled: true
spontaneous: 0.004
bursts: 7.0
drift: 0.003
bleaching: 0.03
readout: 0.2
blanking: null # on, with electrodes=mea and noise.missing=true
