"""Teach a plastic neural network a task by stimulation alone."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stimtrain.api.closed_loop import ClosedLoop
    from stimtrain.api.fit import fit_recordings
    from stimtrain.api.train import train
    from stimtrain.errors import InputError, TissueError
    from stimtrain.files.recordings.read import read_recordings
    from stimtrain.rig.clock import Clock
    from stimtrain.rig.limits import Limits
    from stimtrain.rig.trial import Trial
    from stimtrain.runs.stored_run import load_run
    from stimtrain.tasks.association import Association
    from stimtrain.tasks.classification import Classification
    from stimtrain.tasks.digits import digits
    from stimtrain.tasks.ring import Ring
    from stimtrain.tasks.structure import Structure
    from stimtrain.tissue.electrodes import Electrodes
    from stimtrain.tissue.noise import Noise
    from stimtrain.tissue.rate import RateTissue
    from stimtrain.training.result import Result

__all__ = [
    "Association",
    "Classification",
    "Clock",
    "ClosedLoop",
    "Electrodes",
    "InputError",
    "Limits",
    "Noise",
    "RateTissue",
    "Result",
    "Ring",
    "Structure",
    "TissueError",
    "Trial",
    "digits",
    "fit_recordings",
    "load_run",
    "read_recordings",
    "train",
]

# Imported on first use, so that `stimtrain --help` does not wait for torch.
_HOMES = {
    "Association": "tasks.association",
    "Classification": "tasks.classification",
    "Clock": "rig.clock",
    "ClosedLoop": "api.closed_loop",
    "Electrodes": "tissue.electrodes",
    "InputError": "errors",
    "Limits": "rig.limits",
    "Noise": "tissue.noise",
    "RateTissue": "tissue.rate",
    "Result": "training.result",
    "Ring": "tasks.ring",
    "Structure": "tasks.structure",
    "TissueError": "errors",
    "Trial": "rig.trial",
    "digits": "tasks.digits",
    "fit_recordings": "api.fit",
    "load_run": "runs.stored_run",
    "read_recordings": "files.recordings.read",
    "train": "api.train",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
