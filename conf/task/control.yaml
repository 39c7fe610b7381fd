# Play a Gymnasium environment: see docs/how-to/tasks.md. It needs the extra `control`.
_target_: stimtrain.tasks.control.Control
env: CartPole-v1  # with a vector of observations and discrete actions
teacher: null  # +task.teacher._target_=module.function; null finds a linear one on the environment
episodes: 10  # that the trained tissue plays, outside the budget of minutes
max_steps: null  # of an episode; null: the environment's own limit, or else 1000
min_return: null  # the median return that passes; null: 90% of the way from random play's to the teacher's
upkeep: 6  # cycles of training between two episodes, if playing teaches and the budget has room
accuracy: 0.8  # the agreement with the teacher at which training ends
encoding: tuning  # or direct
amplitude: 0.2  # the strongest stimulus among the inputs
input_channels: null  # numbered from 0, as in [3,7,10-22]; null takes the first
output_channels: null  # shared out equally among the actions; null takes the next
