# Electrodes that are not the recorded channels, and whose reach is learned from recordings by estimator=twin.
count: null  # how many; null takes an external tissue's n_electrodes
file: null  # a known reach [channels, electrodes] to start from; 1 passes the whole amplitude on
positive_only: true
levels: null  # how many amplitudes there are; 2 with positive_only is on/off
