defaults:
  - /rule/hebbian@_here_
