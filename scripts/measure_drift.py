"""Counts true and false successes on small networks behind a noisy rig whose gain drifts.

    python scripts/measure_drift.py --runs 30 [--side recording]

The runs take turns among three tasks. Each one's gain moves evenly to its final value over 100 cycles, and
those values are spread evenly from -3% to +3%.
"""

import argparse
import logging
from collections import Counter

import numpy as np
import torch

import stimtrain
from stimtrain.control.lookahead import Lookahead

NOISE, MOST_DRIFT, RAMP = stimtrain.Noise(recording=0.002), 0.03, 100
TASKS = {
    "assemblies of 2": lambda: stimtrain.Structure(0.04 * np.kron(np.eye(2), np.ones((2, 2)))),
    "assemblies of 4": lambda: stimtrain.Structure(0.04 * np.kron(np.eye(2), np.ones((4, 4)))),
    "two pairs": lambda: stimtrain.Association(np.eye(2), np.eye(2), copies=6, n_neurons=40),
}


class DriftingRig:
    """A simulator that keeps its weights to itself, and whose gain drifts on one `side`."""

    def __init__(self, task: stimtrain.Task, drift: float, side: str, seed: int) -> None:
        self.tissue = stimtrain.RateTissue(
            task.naive_network(seed), task.physics.rule, noise=NOISE, seed=seed
        )
        self.n_neurons, self.cycles, self._drift, self._side = task.n_neurons, 0, drift, side

    def probe(self, stimulation: np.ndarray) -> np.ndarray:
        return self._gain("recording") * self.tissue.probe(self._gain("stimulation") * stimulation)

    def stimulate(self, stimulation: np.ndarray) -> np.ndarray:
        self.cycles += 1
        return self._gain("recording") * self.tissue.stimulate(self._gain("stimulation") * stimulation)

    def _gain(self, side: str) -> float:
        return 1 + (side == self._side) * self._drift * min(1, self.cycles / RAMP)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--side", choices=["stimulation", "recording"], default="stimulation")
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    options, outcomes = parser.parse_args(), Counter[str]()
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    for place, drift in enumerate(np.linspace(-MOST_DRIFT, MOST_DRIFT, options.runs)):
        name, seed = options.tasks[place % len(options.tasks)], options.first_seed + place
        rig = DriftingRig(task := TASKS[name](), drift, options.side, seed)
        controller = Lookahead(steps=60, review_steps=5) if len(task.inputs) else Lookahead()
        result = stimtrain.train(task, rig, controller=controller, noise=NOISE, cycles=400, seed=seed)
        truth = task.assess(torch.as_tensor(rig.tissue.true_weights()))
        outcome = ("true success" if truth.learned else "FALSE SUCCESS") if result.success else "no success"
        outcomes[outcome] += 1
        figures = ", ".join(f"{key} {value:.3g}" for key, value in truth.metrics.items())
        print(
            f"seed {seed}, {name}, {drift:+.1%}: {outcome} after {result.cycles} cycles, with "
            f"{result.minutes_by_phase.get('confirmation', 0):.1f} minutes of tests ({figures})",
            result.reason or "",
            flush=True,
        )
    print(dict(outcomes))


if __name__ == "__main__":
    main()
