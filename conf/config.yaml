# docs/reference/keys.md explains every key. null stands for the task's own value.
defaults:
  - _self_
  - task: digits
  - rule: own
  - true_rule: same
  - controller: lookahead
  - estimator: tracking
  - tissue: rate
  - electrodes: single
  - override hydra/job_logging: plain
  - override hydra/hydra_logging: plain
  - override hydra/help: stimtrain

cycles: null  # the budget
minutes: null  # a budget of tissue time, probes included; null: none
effort: quick  # or thorough: plan for longer, to spend fewer minutes of tissue
n_neurons: null
seed: 0
device: cpu
threads: null  # null: 1 up to 300 neurons, else this job's share of the cores

stimulation:  # the range, in units of r_max
  min: null
  max: null
limits:  # hard limits, in units of r_max; null: none
  min: null  # on every number sent, the task's inputs and all probes included
  max: null
  rate: null  # a recorded rate that the tissue must not be left above
  total: null  # on the sum of a row's absolute amplitudes: a laser's power, or a charge
  allow_runaway: false  # true lets a simulated tissue that fires by itself be stimulated on
clock:  # from which tissue time is counted; tissue=spiking supplies its own
  cycle_seconds: 30.0
  probe_seconds: 0.5
  settling_seconds: 0.0  # before a probe's counting starts
  max_hertz: 200.0  # r_max
noise:  # standard deviations
  recording: 0.0
  stimulation: 0.0
  synaptic: 0.0
  counting: false  # true if recordings are spike counts
  missing: false  # true if a reading may be NaN (null over HTTP): not recorded
mismatch: 0.0  # relative error between the simulated tissue's rule and the controller's
learn_rule: false

wiring: null  # a connectome file; docs/how-to/wiring.md explains its options
weights: null  # a file of signed weights for a simulator to start from; connectome.rows=pre if rows send
connectome:
  rows: null
  kinds: null
  labels: null
  inhibitory: null
  inputs: null
  outputs: null
  direct: false
  entry: null
  weight: null

stop_when_learned: true
upkeep: 0  # cycles for which to hold the task once it is learned
upkeep_stimulation: true  # false lets the tissue rest during them
after: null  # a finished run, whose tissue is trained further while keeping its task
resume: null  # a run to continue in place
trust: false  # true lets someone else's run, in resume or after, use code and files outside its folder
report: true

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_${hydra.runtime.choices.task}_${now:%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_sweep_${now:%f}
    subdir: ${hydra.job.num}
  # Hydra writes nothing into a run's folder, since it may turn out to be another run's.
  output_subdir: null
  job:
    name: stimtrain
  callbacks:
    sweep:
      _target_: stimtrain.configuration.sweep.SweepWatcher
