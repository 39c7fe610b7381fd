defaults:
  - /rule/oja@_here_
