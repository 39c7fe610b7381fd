"""The little that a sweep's figures need of each run, so that hundreds fit in memory."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stimtrain.report.drawing.pictures import shrink
from stimtrain.report.run.replay import Replay
from stimtrain.report.tasks import association, ring
from stimtrain.runs.stored_run import StoredRun

Series = tuple[np.ndarray, np.ndarray]  # cycles, and the values at them


@dataclass
class Digest:
    """Attributes:
    series: the logged scalars and, for an association, "bulk" [frames, patterns, neurons] and "outside".
    final: "weights", and a ring's "fields" or an association's "outputs".
    """

    task: dict[str, Any]
    series: dict[str, Series]
    final: dict[str, np.ndarray] = field(default_factory=dict)
    unsettled: int = 0

    @classmethod
    def of(cls, run: StoredRun) -> "Digest":
        replay, kind = Replay(run), run.task["kind"]
        digest = cls(
            {key: run.task.get(key) for key in ("kind", "name", "names", "picture_shape")}, dict(run.scalars)
        )
        if kind == "association":
            digest.series["bulk"] = (
                replay.frame_cycles,
                replay.evoked[:, : association.MOST_PATTERNS, replay.bulk],
            )
            digest.final["outputs"] = replay.evoked[-1][:, run.task["output_neurons"]]
            if association.has_outside(replay):
                digest.series["outside"] = replay.frame_cycles, association.outside_share(replay)
        if kind in ("ring", "structure"):
            digest.final["weights"] = shrink(replay.weights, (160, 160))
        if kind == "ring":
            digest.final["fields"] = ring.fields(replay, replay.weights)
        digest.unsettled = replay.unsettled
        return digest
