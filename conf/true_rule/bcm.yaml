defaults:
  - /rule/bcm@_here_
