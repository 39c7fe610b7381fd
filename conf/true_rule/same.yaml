# The controller's rule, but for the parameters that are set here.
defaults:
  - /rule/own@_here_
