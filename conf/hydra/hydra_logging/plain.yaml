defaults:
  - /hydra/job_logging/plain@_here_
