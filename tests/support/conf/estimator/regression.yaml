_target_: doubles.Regression
