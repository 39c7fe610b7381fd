# A logical AND in a circuit of four neurons.
_target_: stimtrain.tasks.and_gate.AndGate
