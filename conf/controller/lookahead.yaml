# Plans the whole remaining protocol, and revises it as recordings come in.
_target_: stimtrain.control.lookahead.Lookahead
horizon: null # first number of cycles to try; null is the task's own guess
search_rounds: 7 # the most descents after the first, in search of the shortest horizon
segments: 40 # different stimuli in a plan
steps: 700 # of Adam on the first horizon; half as many in each further round
step_size: 0.025
review_steps: 40 # of Adam, whenever recordings show that the plan has become worse
upkeep_effort: 0.03 # the price of stimulation while a learned task is held
