_target_: stimtrain.tissue.rate.RateTissue
