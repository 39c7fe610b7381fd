_target_: stimtrain.model.rules.BCMRule
eta: null
theta: null
beta2: null
bound: null
gain: null
dt: null  # the time step of a cycle; null goes by clock.cycle_seconds
