# One electrode for each neuron.
positive_only: false
levels: null  # how many amplitudes there are; 2 with positive_only is on/off
