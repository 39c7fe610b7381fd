# Integrate-and-fire neurons in Brian2. Needs the `spiking` extra.
_target_: stimtrain.tissue.spiking.SpikingTissue
window: 2.0 # seconds over which spikes are counted
settling: 1.5 # seconds from the onset of a stimulus until counting starts
