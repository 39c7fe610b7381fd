import io

import numpy as np
import pytest
import torch
from doubles import Dish, Grow, Regression
from harness import events, grow
from PIL import Image

from stimtrain import load_run
from stimtrain.report.page import write_run_report
from stimtrain.tissue.culture import Culture


class Calibrated(Regression):
    """Cell 4 is deaf, and the light for cell 1 also falls on cell 2."""

    rows = 50

    def diagnostics(self):
        reach = torch.diag(torch.tensor([1, 0.5, 1.2, 1, 0, 0.8]))
        reach[2, 1] = 0.13
        rng = np.random.default_rng(100)
        predicted = rng.uniform(0, 0.2, (self.rows, 6))
        recorded = rng.poisson(100 * predicted) / 100
        arrays = {"predicted": torch.as_tensor(predicted), "recorded": torch.as_tensor(recorded)}
        return arrays | {"reach": reach, "deaf": reach.diagonal() == 0, "estimate/own": 7.0}


def test_a_stored_run_shows_its_calibration_and_its_minutes(tmp_path, read_page):
    task = Grow()
    tissue = Culture(task.naive_network(), task.physics.rule, hidden=0, deaf=0)
    grow(tissue, estimator=Calibrated(), cycles=2, stop_when_learned=False, folder=tmp_path)
    run = load_run(tmp_path)
    assert run.diagnostics["reach"][2, 1] == pytest.approx(0.13)
    np.testing.assert_array_equal(run.diagnostics["true_reach"], tissue.true_reach())
    assert (run.scalars["estimate/own"][1][-1], run.scalars["calibration/deaf_cells"][1][-1]) == (7, 1)

    text = read_page(write_run_report(tmp_path)).text
    for shown in ("by no electrode: 4.", "latest 50 probes", "true gain", "All 1.", "1.0 ("):
        assert shown in text

    images = {tag: value.image for tag, _, value in events(tmp_path) if value.HasField("image")}

    def shades(name, shape):
        image = Image.open(io.BytesIO(images[f"calibration/{name}"].encoded_image_string))
        return np.array(image.convert("L").resize(shape, Image.Resampling.NEAREST))

    assert shades("gains", (6, 1))[0].argsort()[::-1].tolist()[:3] == [4, 1, 5]
    assert np.argwhere(shades("stray_light", (6, 6)) < 200).tolist() == [[2, 1]]
    density = shades("predicted_against_recorded", (4, 4))  # the readings rise to the right
    assert density[3, 0] < density[0, 0] and density[3, 0] < density[3, 3]


def test_a_rig_has_no_truth_and_may_have_no_predictions_yet(tmp_path, read_page):
    estimator = Calibrated()
    estimator.rows = 0
    grow(Dish(), estimator=estimator, cycles=0, folder=tmp_path)
    text = read_page(write_run_report(tmp_path)).text
    assert "Gains, cell by cell" in text and "Where the minutes went" in text
    assert "true gain" not in text and "Predicted against recorded" not in text
