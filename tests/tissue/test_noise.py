import pytest

from stimtrain.errors import InputError
from stimtrain.tissue.base import Noise


@pytest.mark.parametrize("level", [-0.1, float("nan"), float("inf"), "0.1", None])
@pytest.mark.parametrize("name", ["recording", "stimulation", "synaptic"])
def test_a_bad_level_is_named(name, level):
    with pytest.raises(InputError, match=f"noise.{name}"):
        Noise(**{name: level})


def test_all_bad_levels_come_in_one_message():
    with pytest.raises(InputError, match=r"noise.recording.*\nnoise.synaptic"):
        Noise(-1, 0, -1)
