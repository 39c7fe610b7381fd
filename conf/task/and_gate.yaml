# A logical AND in a circuit of four neurons.
_target_: stimtrain.tasks.and_gate.AndGate
input_channels: null  # the two inputs, then the inhibitory neuron; null is [0,1,2]
output_channels: null  # null is the one that is left
amplitude: 1.0  # the stimulus of an input that is on
