defaults:
  - /rule/own@_here_
