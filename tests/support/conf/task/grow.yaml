_target_: doubles.Grow
goal: 0.02
