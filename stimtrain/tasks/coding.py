"""From features to stimuli, and from rates to answers, by what `Task.describe` returned alone."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from stimtrain.errors import InputError
from stimtrain.model.network import Network
from stimtrain.tasks.association import DARK, LIT
from stimtrain.tasks.encoding import Encoding
from stimtrain.tasks.examples import as_features, by_title
from stimtrain.tasks.rows import SETTLE
from stimtrain.tasks.votes import highest, mean_votes

Description = Mapping[str, Any]


def encode(task: Description, features: ArrayLike) -> np.ndarray:
    """Return the stimuli [rows, electrodes] of `features` [rows, columns], or of a memory's items [rows]."""
    if task["kind"] == "memory":
        items = np.ravel(features)
        if np.shape(features)[1:] not in ((), (1,)) or not np.isin(items, range(len(task["inputs"]))).all():
            raise InputError(f"a memory's features are its items, from 0 to {len(task['inputs']) - 1}")
        return task["inputs"][items.astype(int)]
    if task["kind"] == "association":
        columns = as_features(features, len(task["input_channels"]) // task["copies"])
        if columns.min(initial=0) < 0 or columns.max(initial=0) > 1:
            raise InputError("an association's inputs must be between 0 and 1")
        strengths = columns.repeat(task["copies"], 1)
    elif "encoding_feature" in task:
        encoding = Encoding(*(np.asarray(task[f"encoding_{part.name}"]) for part in fields(Encoding)))
        strengths = encoding(as_features(by_title(features, task["titles"]), task["features"].shape[1]))
    else:
        raise InputError(f"task={task.get('name')} has no features to encode")
    stimuli = np.zeros((len(strengths), task["inputs"].shape[1]))
    stimuli[:, task["input_channels"]] = task["amplitude"] * strengths
    return stimuli


def decode(task: Description, rates: ArrayLike, n_channels: int) -> np.ndarray:
    """Return the answer to each row of `rates` [rows, channels], without gaps. A tie goes to the first."""
    if not task.keys() & {"class_channels", "scale", "lit"}:
        raise InputError(f"task={task.get('name')} has no answers to decode")
    readings, outputs = torch.tensor(np.array(rates, dtype=float)), torch.tensor(task["output_neurons"])
    if readings.ndim != 2 or readings.shape[1] != n_channels:
        raise InputError(f"the rates need the shape [rows, {n_channels}], got {list(readings.shape)}")
    groups = torch.tensor(task["class_channels"]) if "class_channels" in task else outputs[None]
    is_unread = readings[:, outputs[:, None] if "lit" in task else groups].isnan().all(-1).any(-1)
    for row in is_unread.nonzero()[:1, 0].tolist():
        raise InputError(f"row {row} of the rates has only gaps for one of the outputs, and so no answer")
    if "lit" in task:
        return (readings[:, outputs] > (LIT + DARK) / 2).int().numpy()
    votes = mean_votes(readings, groups)
    if "scale" in task:
        return np.interp(votes[:, 0].numpy(), task["scale"][0], task["scale"][1])
    return np.asarray(task.get("classes", range(len(groups))))[highest(votes).argmax(-1).numpy()]


@torch.no_grad()
def predict(task: Description, network: Network, features: ArrayLike) -> np.ndarray:
    """Return the answer to each row of `features` [rows, columns], by the `network`'s mean rates."""
    if "features" not in task:
        raise InputError(f"only a classification, regression or control predicts, unlike {task.get('name')}")
    rates = network.with_solver(SETTLE)(torch.as_tensor(encode(task, features)).to(network.weights))
    return decode(task, rates.cpu().numpy(), network.n_neurons)
