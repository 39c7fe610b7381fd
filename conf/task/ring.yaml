_target_: stimtrain.tasks.ring.Ring
