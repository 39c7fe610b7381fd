# The usual experiment, as a control: each input in turn, together with a stimulus to its own outputs.
_target_: stimtrain.control.pairing.PairingController
input_strength: 2.0  # a factor on the inputs, as far as stimulation.max allows
output_strength: 1.0  # of the stimulus to the outputs that should fire, as a share of stimulation.max
suppression: 1.0  # of the other outputs, as a share of stimulation.min
