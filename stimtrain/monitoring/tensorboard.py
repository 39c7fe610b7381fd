"""TensorBoard events, written in step with the checkpoints so that a resumed curve never doubles back."""

import io
import math
import os
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary, SummaryMetadata
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import histogram

from stimtrain.monitoring import pictures
from stimtrain.monitoring.pictures import OUTPUTS, Picture, Scale, fold, png, tile
from stimtrain.rig.durable import writing
from stimtrain.runs.run_folder import EVENTS, RunFolder
from stimtrain.tasks.accuracy import METRICS, logistic_accuracy
from stimtrain.training.history import Scores
from stimtrain.training.observer import Observer
from stimtrain.training.result import Result
from stimtrain.training.run import Run

IMAGE_SIDE = 200  # pixels
MOST_PATTERNS = 12


class Board(Observer):
    """Starts a new event file, after cutting the earlier ones back to where they were at the `checkpoint`."""

    def __init__(self, folder: RunFolder, checkpoint: dict[str, Any] | None) -> None:
        self._folder = folder
        self._earlier: dict[str, int] = checkpoint["board"][0] if checkpoint else {}
        self._step: int = checkpoint["board"][1] if checkpoint else 0

    def began(self, run: Run) -> None:
        folder, position, self._description = self._folder, self._earlier, run.setup.task.describe()
        self._minute = int(run.measurements.history.latest("tissue/").get("minutes", -1))
        for file in folder.event_files():
            with suppress(OSError):  # on Windows, while TensorBoard is reading it
                if file.name in position:
                    os.truncate(file, min(position[file.name], file.stat().st_size))
                else:
                    file.unlink()
        self._name = f"{EVENTS}{time.time():.6f}.stimtrain"
        with writing(folder.path):
            self._stream = (folder.path / self._name).open("wb")
        self._records = RecordWriter(self._stream)
        self._write(file_version="brain.Event:2")
        # An open TensorBoard forgets what it has read from this step on. It ignores the first such event,
        # so a fresh run writes one too.
        self._write(step=self._step, session_log=SessionLog(status=SessionLog.START))
        self._add_settings(run.setup.describe()["settings"])

    def measured(self, scores: Scores) -> None:
        self._add_scalars(scores.cycle, scores.scalars)
        minute = int(scores.scalars.get("tissue/minutes", -1))
        if minute > self._minute and "metrics/accuracy" in scores.scalars:
            self._minute = minute
            self._add_scalars(minute, {"accuracy/by_tissue_minute": scores.scalars["metrics/accuracy"]})
        if scores.detailed:
            self._add_details(scores)

    def ended(self, run: Run, result: Result, error: BaseException | None) -> None:
        with self._stream:
            if result.status == "finished":
                names = ("success", "cycles", "tissue_minutes", "separated_at", "wall_seconds")
                figures = {name: getattr(result, name) for name in names}
                figures |= {
                    name: value
                    for name, value in result.metrics.items()
                    if re.search("accuracy|r2|return", name)
                }
                figures["task_cost"] = run.measurements.history.latest("cost/").get("task")
                # HParams starts with the first five metrics by name, and a capital sorts these first.
                self._add_scalars(result.cycles, {f"Result/{name}": value for name, value in figures.items()})
                trials = run.measurements.history.trials
                if trials and self._description.keys() >= {"classes", "features"}:
                    self._add_classification(result.cycles, trials)

    def snapshot(self, run: Run) -> dict[str, Any]:
        """Return the checkpoint's entry for the length of each event file, and the next step."""
        with writing(self._folder.path):
            os.fsync(self._stream.fileno())
        return {"board": (self._earlier | {self._name: self._stream.tell()}, run.gate.cycles + 1)}

    def _add_settings(self, settings: Mapping[str, Any]) -> None:
        """Fill the HParams view. With no list of columns, TensorBoard shows those of all the runs."""
        values = {
            key: value if isinstance(value, bool | int | float | str) else str(value)
            for key, value in settings.items()
            if value is not None
        }
        # Runs with the same id merge into one row. Names repeat, so it also has the time of the first start.
        started = min([*self._earlier, self._name]).removeprefix(EVENTS).removesuffix(".stimtrain")
        name = "/".join(self._folder.path.resolve().parts[-2:])
        summary = hparams_pb(values, trial_id=f"{name} {started}")
        self._write(summary=Summary.FromString(summary.SerializeToString()))

    def _add_scalars(self, cycle: int, scalars: Mapping[str, float | None]) -> None:
        finite = {tag: value for tag, value in scalars.items() if value is not None and math.isfinite(value)}
        values = [Summary.Value(tag=name, simple_value=value) for name, value in finite.items()]
        self._write(step=cycle, summary=Summary(value=values))

    def _add_details(self, scores: Scores) -> None:
        # Saturated weights may differ by too little for NumPy to put bins between them.
        weights = scores.weights[np.abs(scores.weights) < np.finfo(np.float32).max].astype(np.float32)
        by_type = {"excitatory": weights[weights > 0], "inhibitory": weights[weights < 0]}
        values = [
            histogram(f"weights/{name}", some, 30).value[0] for name, some in by_type.items() if some.size
        ]
        shown = {f"calibration/{k}": each for k, each in pictures.calibration(scores.diagnostics).items()}
        shown["weights/matrix"] = pictures.weights(scores.weights)
        if (responses := scores.responses) is not None:
            outputs = fold(responses[:MOST_PATTERNS], self._description.get("picture_shape"))
            scale = OUTPUTS if "lit" in self._description else Scale.positive("rate", responses)
            shown["outputs"] = Picture(tile(outputs[None]), scale, "input", "output")
        self._write(step=scores.cycle, summary=Summary(value=[*values, *map(_image, shown, shown.values())]))

    def _add_classification(self, cycle: int, trials: Mapping[str, np.ndarray]) -> None:
        tags = ("accuracy/logistic_regression", "accuracy/logistic_regression_held_out")
        self._add_scalars(cycle, dict(zip(tags, logistic_accuracy(self._description), strict=True)))
        names = [name for name in METRICS if len(trials.get(f"{name}/labels", ()))]
        images = [_image(f"confusion/{name}", pictures.confusion(trials, name)) for name in names]
        self._write(step=cycle, summary=Summary(value=images))

    def _write(self, **fields: Any) -> None:
        with writing(self._folder.path):
            self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())
            self._stream.flush()


def _image(tag: str, picture: Picture) -> Any:
    encoded = png(picture.values, picture.scale, IMAGE_SIDE)
    width, height = Image.open(io.BytesIO(encoded)).size
    image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=encoded)
    caption = f"Colour: {picture.scale.label}. Columns: {picture.across}. Rows: {picture.down}."
    return Summary.Value(tag=tag, image=image, metadata=SummaryMetadata(summary_description=caption))
