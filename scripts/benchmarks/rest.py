"""What rest does to a classification that the rate tissue was taught."""

from functools import cache

import torch

from stimtrain.files.labelled import classification_from_file
from stimtrain.runs.stored_run import load_run
from stimtrain.tissue.rate import RateTissue


@cache
def accuracy_after_rest(folder: str, minutes: float) -> float:
    """Return the expected accuracy of single held-out trials, once the run's tissue has rested."""
    run = load_run(folder)
    task = classification_from_file(dataset=run.settings["task.dataset"], n_neurons=len(run.signs))
    assert run.network is not None
    tissue = RateTissue(run.network, task.physics.rule)
    for _ in range(round(60 * minutes / run.cycle_seconds)):
        tissue.stimulate(0 * run.task["inputs"][0])
    rates = torch.as_tensor(tissue.probe(run.task["test_inputs"]))
    return float(task.chance_right(rates, torch.as_tensor(run.task["test_labels"]), exact=True).mean())
