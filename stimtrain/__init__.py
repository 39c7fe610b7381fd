"""Teach a plastic neural network a task by stimulation alone."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stimtrain import plot as plot  # not in __all__, so that `import *` needs no matplotlib
    from stimtrain.api.closed_loop import ClosedLoop
    from stimtrain.api.fit import fit_recordings
    from stimtrain.api.train import train
    from stimtrain.control.base import Controller
    from stimtrain.control.greedy import GreedyController
    from stimtrain.control.lookahead import Lookahead
    from stimtrain.control.paper import PaperController
    from stimtrain.control.random import RandomController
    from stimtrain.errors import InputError, TissueError
    from stimtrain.estimation.base import Estimator
    from stimtrain.estimation.paper import PaperEstimator
    from stimtrain.estimation.tracking import TrackingEstimator
    from stimtrain.estimation.twin import TwinEstimator
    from stimtrain.files.recordings.read import read_recordings
    from stimtrain.model.activation import Activation
    from stimtrain.model.network import Network
    from stimtrain.model.plasticity import PlasticityRule
    from stimtrain.model.rollout import roll_out
    from stimtrain.model.rules import HebbianRule
    from stimtrain.rig.clock import Clock
    from stimtrain.rig.limits import Limits
    from stimtrain.rig.trial import Trial
    from stimtrain.runs.stored_run import load_run
    from stimtrain.tasks.association import Association
    from stimtrain.tasks.base import Physics, Task
    from stimtrain.tasks.classification import Classification
    from stimtrain.tasks.digits import digits
    from stimtrain.tasks.ring import Ring
    from stimtrain.tasks.structure import Structure
    from stimtrain.tissue.electrodes import Electrodes
    from stimtrain.tissue.noise import Noise
    from stimtrain.tissue.rate import RateTissue
    from stimtrain.training.result import Result

__all__ = [
    "Activation",
    "Association",
    "Classification",
    "Clock",
    "ClosedLoop",
    "Controller",
    "Electrodes",
    "Estimator",
    "GreedyController",
    "HebbianRule",
    "InputError",
    "Limits",
    "Lookahead",
    "Network",
    "Noise",
    "PaperController",
    "PaperEstimator",
    "Physics",
    "PlasticityRule",
    "RandomController",
    "RateTissue",
    "Result",
    "Ring",
    "Structure",
    "Task",
    "TissueError",
    "TrackingEstimator",
    "Trial",
    "TwinEstimator",
    "digits",
    "fit_recordings",
    "load_run",
    "read_recordings",
    "roll_out",
    "train",
]

# Imported on first use, so that `stimtrain --help` does not wait for torch.
_HOMES = {
    "Activation": "model.activation",
    "Association": "tasks.association",
    "Classification": "tasks.classification",
    "Clock": "rig.clock",
    "ClosedLoop": "api.closed_loop",
    "Controller": "control.base",
    "Electrodes": "tissue.electrodes",
    "Estimator": "estimation.base",
    "GreedyController": "control.greedy",
    "HebbianRule": "model.rules",
    "InputError": "errors",
    "Limits": "rig.limits",
    "Lookahead": "control.lookahead",
    "Network": "model.network",
    "Noise": "tissue.noise",
    "PaperController": "control.paper",
    "PaperEstimator": "estimation.paper",
    "Physics": "tasks.base",
    "PlasticityRule": "model.plasticity",
    "RandomController": "control.random",
    "RateTissue": "tissue.rate",
    "Result": "training.result",
    "Ring": "tasks.ring",
    "Structure": "tasks.structure",
    "Task": "tasks.base",
    "TissueError": "errors",
    "TrackingEstimator": "estimation.tracking",
    "Trial": "rig.trial",
    "TwinEstimator": "estimation.twin",
    "digits": "tasks.digits",
    "fit_recordings": "api.fit",
    "load_run": "runs.stored_run",
    "read_recordings": "files.recordings.read",
    "roll_out": "model.rollout",
    "train": "api.train",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(f"{__name__}.plot")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "plot"]
