_target_: stimtrain.tasks.digits.digits
loss: hinge  # or squared_error
