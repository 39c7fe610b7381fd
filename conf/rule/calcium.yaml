# Graupner and Brunel's rule. null is their fit to cortical slices.
_target_: stimtrain.model.calcium.CalciumRule
c_pre: null  # the calcium that a presynaptic spike adds; depression starts at 1, and potentiation at 1.3
c_post: null
bound: null  # the weight of a fully potentiated synapse; null is 0.1
gain: null  # a factor on the pace
dt: null  # the time step of a cycle; null goes by clock.cycle_seconds
