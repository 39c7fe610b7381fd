# A rate network that departs from the model as real preparations do: see docs/reference/simulators.md.
# A young culture's traits are on. Add mismatch=0.1 for a rule that also differs from synapse to synapse.
_target_: stimtrain.tissue.culture.Culture
opsin: 0.3 # spread of the cells' responses to light; 0 is off
deaf: 0.1 # share of the cells that do not respond to it
crosstalk: 0.1 # share of a target's light that falls on each of two other cells
cells: 0.25 # spread of gains, thresholds and ceilings
hidden: 25 # neurons that are neither seen nor reached
counting: true # recordings are Poisson spike counts
restless: true # plasticity goes on during probes
pace: 0.7 # of plasticity, relative to the rule; 1 is off
good_task_cells: true # false makes the task's inputs and outputs cells like any other
window: 0.5 # seconds that a probe lasts
# A mature culture's traits are off; tissue=mature has them all.
grown: 0.0 # the sum of a cell's excitatory weights at the start, with log-normal sizes; 0 keeps the task's
density: 1.0 # the factor on the number of synapses
shuffled: false # the cell types come in no order
spontaneous: 0.0 # the mean steady current that makes cells fire at rest
bursts: 0.0 # network bursts a minute
drift: 0.0 # spread with which the thresholds wander
bleaching: 0.0 # share of a target's effect that is lost in an hour of full stimulation
readout: 0.0 # spread of the gains on the channels' readings
blanking: false # a channel is blind while its electrode is driven; needs noise.missing=true
