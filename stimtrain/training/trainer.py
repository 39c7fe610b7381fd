"""The learning cycle: plan, stimulate, estimate. It stores nothing and shows nothing."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from stimtrain.control.base import Controller
from stimtrain.estimation.base import Bench, Estimator

PLAUSIBLE_DRAWS = 6
CONFIRMATION_REPEATS = 8
SPARE_PROBES = 1.5  # a cycle, on average, for confirmations


class Trainer:
    """Call `survey` or `restore` once, then `cycle` until `is_learned`.

    `stimulate` holds a stimulation [N] on the tissue for one cycle and returns the rates [N].
    """

    def __init__(
        self,
        bench: Bench,
        stimulate: Callable[[Tensor], Tensor],
        estimator: Estimator,
        controller: Controller,
    ) -> None:
        self.bench, self.estimator, self.controller = bench, estimator, controller
        self._stimulate = stimulate
        self._probes_owed = 0.0
        estimator.attach(bench)
        controller.attach(bench)

    def survey(self) -> None:
        self.estimator.survey()

    def cycle(self, cycles_left: int, holding: bool = False) -> tuple[Tensor, Tensor]:
        """Run one cycle, and return its stimulation and rates. `holding` is for a task already learned."""
        choose = self.controller.hold if holding else self.controller.plan
        amplitudes = choose(self.estimator.network, self.estimator.rule, cycles_left)
        stimulation = self.bench.electrodes.deliver(amplitudes)
        rates = self._stimulate(stimulation)
        self.controller.observe(rates)
        self.estimator.update(stimulation, rates)
        self._probes_owed = max(0.0, self._probes_owed - SPARE_PROBES)
        return stimulation, rates

    def is_learned(self) -> bool:
        """True if the estimate passes with room for its error, and fresh recordings agree."""
        task, estimator = self.bench.task, self.estimator
        return (
            task.is_learned(estimator.network.weights)
            and all(task.is_learned(weights) for weights in estimator.plausible_weights(PLAUSIBLE_DRAWS))
            and self._recordings_agree()
        )

    def snapshot(self) -> dict[str, Any]:
        return {
            "estimator": self.estimator.snapshot(),
            "controller": self.controller.snapshot(),
            "probes_owed": self._probes_owed,
            "rng": self.bench.rng.bit_generator.state,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.estimator.restore(state["estimator"])
        self.controller.restore(state["controller"])
        self._probes_owed = state["probes_owed"]
        self.bench.rng.bit_generator.state = state["rng"]

    def _recordings_agree(self) -> bool:
        inputs, noise = self.bench.task.probed_inputs.to(self.bench.device), self.bench.noise
        if not len(inputs):
            return True
        if self._probes_owed:
            return False  # asking at every cycle would waste probes, and sooner or later be lucky
        spread = math.hypot(noise.recording, noise.stimulation)
        repeats = CONFIRMATION_REPEATS if spread else 1
        responses = self.bench.probe(inputs.repeat(repeats, 1)).reshape(repeats, *inputs.shape).mean(0)
        agree = self.bench.task.confirms(responses, spread / math.sqrt(repeats))
        self._probes_owed = 0.0 if agree else float(repeats * len(inputs))
        return agree
