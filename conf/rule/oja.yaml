_target_: stimtrain.model.rules.OjaRule
eta: null
alpha: null
gain: null
dt: null  # the time step of a cycle; null goes by clock.cycle_seconds
