_target_: stimtrain.model.rules.OjaRule
eta: null
alpha: null
gain: null
dt: null
