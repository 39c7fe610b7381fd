defaults:
  - /rule/calcium@_here_
