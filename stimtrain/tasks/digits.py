"""The paper's first task: four inputs, of which one is the sum of two others, to four digit pictures."""

from stimtrain.tasks.association import Association
from stimtrain.tasks.base import Physics
from stimtrain.tasks.channels import AMPLITUDE, ChannelList

_PAIRS = {
    "0": ("100", "111 101 101 101 111"),
    "1": ("010", "010 110 010 010 111"),
    "2": ("110", "111 001 111 100 111"),
    "3": ("001", "111 001 111 001 111"),
}


def digits(
    n_neurons: int | None = None,
    loss: str = "hinge",
    physics: Physics | None = None,
    *,
    input_channels: ChannelList = None,
    output_channels: ChannelList = None,
    n_electrodes: int | None = None,
    lasts: float = 0.0,
    amplitude: float = AMPLITUDE,
) -> Association:
    """Three groups of five input neurons, and fifteen outputs that form a 5 x 3 picture, row by row.

    The groups may have another size if `input_channels` names them. See `Association` for the arguments.
    """
    inputs = [[int(bit) for bit in pattern] for pattern, _ in _PAIRS.values()]
    outputs = [[int(bit) for bit in picture.replace(" ", "")] for _, picture in _PAIRS.values()]
    task = Association(
        inputs,
        outputs,
        names=list(_PAIRS),
        copies=5 if input_channels is None else None,
        n_neurons=n_neurons,
        picture_shape=(5, 3),
        loss=loss,
        physics=physics,
        input_channels=input_channels,
        output_channels=output_channels,
        n_electrodes=n_electrodes,
        lasts=lasts,
        amplitude=amplitude,
    )
    task.name = "digits"
    return task
