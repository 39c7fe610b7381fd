"""A small classification: taught, reported and drawn, and run over both routes to a rig."""

import json
import threading
import time

import numpy as np
import pytest
import rig_client
from doubles import Rig
from harness import command, events
from matplotlib.figure import Figure

import stimtrain
from stimtrain import InputError, RandomController, RateTissue, load_run, plot
from stimtrain.files.labelled import classification_from_file
from stimtrain.report.page import write_run_report, write_sweep_report

pytestmark = pytest.mark.slow
NAMES = ["$\\frac$", "<b>small"]  # users' text stays text
QUICK = {"horizon": 90, "steps": 100, "segments": 20, "review_steps": 5}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    rng, path = np.random.default_rng(100), tmp_path_factory.mktemp("table") / "sizes.csv"
    rows = [f"{rng.normal(900 - 600 * (k % 2), 60):.1f},{rng.random():.3f},{NAMES[k % 2]}" for k in range(40)]
    path.write_text("\n".join(["mass,noise,kind", *rows]))
    return path


def sizes(table, **options):
    return classification_from_file(table, "kind", **{"n_neurons": 60, "accuracy": 0.8} | options)


def tissue_for(task):
    return RateTissue(task.naive_network(100), task.physics.rule)


@pytest.fixture(scope="module")
def taught(table, tmp_path_factory):
    task, folder = sizes(table), tmp_path_factory.mktemp("taught")
    return folder, stimtrain.train(
        task, tissue_for(task), controller=stimtrain.Lookahead(**QUICK), folder=folder
    )


def test_it_is_learned_and_holds_for_new_rows(taught):
    result = taught[1]
    assert result.success and result.metrics["accuracy_before"] < 0.6
    assert result.metrics["test_accuracy"] > 0.75
    assert result.predict([[950, 0.5], [250, 0.5]]).tolist() == NAMES


def test_the_page_shows_the_recorded_figures(taught, read_page):
    folder, result = taught
    page, figures = read_page(folder / "report.html"), result.metrics
    for shown in ("recorded trials of held-out rows", "logistic regression", "goes on passing", *NAMES):
        assert shown in page.text
    assert f"{figures['test_accuracy']:.2f} (95% interval {figures['test_accuracy_low']:.2f} to" in page.text
    assert "They were sent once. Accuracies are of single trials, and classes count equally." in page.text
    assert f"a trained readout of the untrained tissue {figures['readout_accuracy']:.2f}." in page.text
    assert f"{figures['readout_accuracy']:.1%}" in page.text
    assert {tag for tag, _, _ in events(folder)} >= {
        *("confusion/before", "confusion/training", "confusion/test", "Result/test_accuracy"),
        *(
            "accuracy/logistic_regression",
            "accuracy/logistic_regression_held_out",
            "accuracy/by_tissue_minute",
        ),
    }
    assert "small" not in page.within("b")


def test_the_figures_draw_the_runs_numbers_on_a_users_axes(taught):
    (folder, result), figure = taught, Figure()
    run, names = load_run(folder), ["accuracy", "confusion", "responses", "cost", "protocol", "weights"]
    axes = {name: getattr(plot, name)(run, ax) for name, ax in zip(names, figure.subplots(6), strict=True)}
    figure.draw_without_rendering()
    np.testing.assert_allclose(axes["accuracy"].lines[0].get_ydata(), run.scalars["metrics/accuracy"][1])
    shares = {text.get_position(): float(text.get_text()[:-1]) / 100 for text in axes["confusion"].texts}
    assert (shares[0, 0] + shares[1, 1]) / 2 == pytest.approx(result.metrics["test_accuracy"], abs=0.006)
    first, second = np.reshape([bar.get_height() for bar in axes["responses"].patches], (2, 2))
    assert first[0] > second[0] and second[1] > first[1]
    with pytest.raises(InputError, match="estimator=twin"):
        plot.reach(result, axes["cost"])


def test_a_sweep_compares_it_with_the_control(taught, table, tmp_path, read_page):
    task = sizes(table, test_share=0)
    stimtrain.train(
        task, tissue_for(task), controller=RandomController(), cycles=2, folder=tmp_path / "random"
    )
    assert "200 recorded trials of training rows" in read_page(tmp_path / "random/report.html").text
    text = read_page(write_sweep_report([taught[0], tmp_path / "random"], tmp_path)).text
    assert "1 of 2 runs learned" in text and "recorded, unless called true, and classes count equally" in text
    assert "The readout is logistic regression on the untrained tissue" in text


def test_ask_and_tell_and_http_send_the_same_rows(table, tmp_path):
    def perform(kind, sent):
        return rig.probe(sent) if kind == "probe" else rig.stimulate(sent[0])[None]

    task = sizes(table)
    rig = Rig(tissue_for(task))
    with stimtrain.ClosedLoop(task, controller=RandomController(), cycles=2, report=False) as loop:
        while trial := loop.ask():
            loop.tell(trial, perform(trial.kind, trial.stimulation))

    rig, address = Rig(tissue_for(task)), tmp_path / "rig.json"
    keys = [f"task.file={table}", "task.label=kind", "task.accuracy=0.8", "controller=random", "cycles=2"]
    keys += ["task=classification", "tissue=remote", "tissue.n_neurons=60", f"hydra.run.dir={tmp_path}"]
    server = threading.Thread(target=command, args=[*keys, "report=false"], daemon=True)
    server.start()
    while server.is_alive() and not address.exists():
        time.sleep(0.01)
    remote = json.loads(address.read_bytes())
    while (trial := rig_client.request(remote, "/trial"))["status"] != "done":
        if trial["status"] == "trial":
            rates = perform(trial["kind"], np.array(trial["stimulation"]))
            rig_client.request(remote, f"/trial/{trial['id']}", {"rates": rates.tolist()})
    server.join(60)
    assert load_run(tmp_path).result["metrics"] == pytest.approx(loop.result.metrics)
    assert "test_accuracy" in loop.result.metrics
    assert "training rows, estimated" in write_run_report(tmp_path).read_text(encoding="utf-8")


def test_a_page_on_an_array_shows_reach_gaps_bursts_and_drift(tmp_path, read_page):
    (tmp_path / "pairs.csv").write_text("in0,in1,out0,out1\n1,0,1,0\n0,1,0,1\n")
    keys = ["task=association", f"task.file={tmp_path / 'pairs.csv'}", "n_neurons=20", "controller=random"]
    keys += [
        "tissue=mature",
        "estimator=twin",
        "electrodes=mea",
        "electrodes.count=16",
        "cycles=3",
        "seed=100",
    ]
    keys += ["noise.missing=true", "tissue.blanking=true"]
    tmp_path /= "run"
    command(*keys, f"hydra.run.dir={tmp_path}")
    page = read_page(tmp_path / "report.html")
    assert {"The reach that was found", "The true reach", "Bursts", "Drift"} < set(page.within("h3"))
    assert "What each electrode delivered" in page.text and "not recorded (" in page.text
    assert plot.reach(tmp_path, Figure().subplots()).images[0].get_array().shape[:2] == (20, 16)
    assert {"calibration/reach", "twin/burst_share", "twin/drift"} <= {tag for tag, _, _ in events(tmp_path)}
