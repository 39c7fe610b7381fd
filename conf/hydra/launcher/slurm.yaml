# Needs the `slurm` extra. A job that runs out of time is queued again, and resumes: see docs/how-to/sweeps.md.
defaults:
  - submitit_slurm

cpus_per_task: 1
mem_gb: 4
timeout_min: 60
max_num_timeout: 20
signal_delay_s: 60
