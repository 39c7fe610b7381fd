# The task's own rule. null leaves a parameter as it is; a pair is [excitatory, inhibitory].
inhibition: null  # hebbian or anti_hebbian sets the sign of the inhibitory eta
eta: null
theta: null
theta0: null
beta1: null
beta2: null
bound: null
gain: null
dt: null  # the time step of a cycle; null goes by clock.cycle_seconds
