defaults:
  - /rule/anti_hebbian@_here_
