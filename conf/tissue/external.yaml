# Your own class, built with exactly the keys that you add: tissue._target_=module.Class +tissue.key=value
_target_: null
