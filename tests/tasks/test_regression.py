import numpy as np
import pytest
import torch
from doubles import simulated
from harness import command
from sklearn.metrics import r2_score

import stimtrain
from stimtrain import Classification, InputError, Lookahead, Regression, load_run, train
from stimtrain.estimation.twin import twin
from stimtrain.files.labelled import classification_from_file, regression_from_file
from stimtrain.model.observation import Observation
from stimtrain.tasks.explained import R2Test, ridge_r2
from stimtrain.tasks.sequential import Recorder, Risk

X = np.linspace(0, 1, 60)[:, None]
Y = 100 + 50 * X[:, 0]


@pytest.mark.slow
def test_a_tissue_learns_a_line_and_a_program_of_one_s_own_can_use_it(tmp_path):
    task = Regression(
        X,
        Y,
        n_neurons=40,
        r2=0.6,
        encoding="direct",
        physics=stimtrain.Physics(connection_probability=(0.6, 0.6), initial_weight=0.04),
    )
    tissue, hasty = simulated(task), Lookahead(steps=120, segments=8, review_steps=5, horizon=100)
    result = train(task, tissue, controller=hasty, cycles=120, folder=tmp_path)
    metrics, run = result.metrics, load_run(tmp_path)
    assert result.success and result.learned_at and metrics["r2_before"] < 0
    assert max(0.4, metrics["test_r2_low"]) < metrics["test_r2"] < metrics["test_r2_high"] < 1
    assert metrics["test_r2"] == pytest.approx(
        r2_score(run.answers["test/labels"], run.answers["test/answers"])
    )
    assert not np.isin(task.test_features, task.features).any()

    rates = tissue.probe(run.encode(task.test_features)).repeat(50, 0)
    answers = run.decode(np.random.default_rng(0).poisson(100 * rates) / 100)
    assert r2_score(task.test_labels.repeat_interleave(50), answers) == pytest.approx(
        metrics["true_test_r2"], abs=0.03
    )
    assert run.predict(task.test_features) == pytest.approx(run.decode(rates[::50]), abs=0.1)
    assert "ridge regression" in (tmp_path / "report.html").read_text()
    assert stimtrain.plot.values(run).get_ylabel() == "the tissue's answer"


@pytest.mark.parametrize(("lead", "passes"), [(-0.005, range(1)), (0.12, range(25, 31))])
def test_recordings_confirm_only_an_r2_that_is_above_the_mark(lead, passes):
    task = Regression(X, Y, test_share=0, n_neurons=40)
    rates = torch.zeros(len(X), 40, dtype=torch.float64)
    rates[:, task.output_channels] = task.target_rates(slice(None))[:, None] + 0.006
    task.accuracy = task.accuracy_of(rates) - lead

    class Belief:
        network, observation = task.naive_network(), Observation()

    def confirms(seed):
        def present(sent):
            return rates[torch.cdist(sent, task.inputs).argmin(1)]

        return R2Test(task, Recorder(present, Belief, np.random.default_rng(seed)))(Risk())

    assert sum(map(confirms, range(30))) in passes


def test_a_trial_without_a_reading_counts_as_the_worst_answer():
    (criterion,) = Regression(X, Y, test_share=0).criteria()
    arrays = {"training/rows": np.arange(2), "training/labels": np.array([100.0, 150])}
    assert criterion.recorded_figures(arrays | {"training/answers": np.array([100, np.nan])}) == {"r2": -1}


def test_ridge_regression_stands_beside_it():
    assert 0.3 < ridge_r2(regression_from_file(dataset="diabetes").describe())[1] < 0.6
    assert ridge_r2(Regression(X, Y, test_share=0).describe()) == (pytest.approx(1), None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [["controller=random", "tissue=culture", "estimator=twin"], ["controller=pairing"]]
)
def test_a_table_runs_and_resumes_under_the_controls(tmp_path, monkeypatch, keys):
    monkeypatch.setattr(twin, "MOST_BLOCKS", 2)
    (table := tmp_path / "line.csv").write_text("y;x\n" + "".join(f"{k},5;{k}\n" for k in range(30)))
    task, folder = ["task=regression", f"task.file={table}", "task.label=y"], tmp_path / "run"
    assert command(*task, *keys, "n_neurons=20", "cycles=1", "report=false", f"hydra.run.dir={folder}") == 0
    assert command(f"resume={folder}", "cycles=2") == 0
    run = load_run(folder)
    assert (run.result["cycles"], run.result["success"], run.result["metrics"]["test_sendings"]) == (
        2,
        False,
        2,
    )
    assert run.task["labels"].tolist() == (run.task["features"][:, 0] + 0.5).tolist()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Classification(X, Y, test_share=0), "use task=regression"),
        (lambda: Classification(X, Y.round()), "use task=regression"),
        (lambda: classification_from_file(dataset="diabetes"), "for task=regression"),
        (lambda: regression_from_file(dataset="iris"), "for task=classification"),
        (lambda: Regression(X, ["low", "high"] * 30), "use task=classification"),
        (lambda: Regression(X, 0 * Y), "no variance"),
        (lambda: Regression(X, Y, test_share=0.001), "one held-out row.*task.test_share"),
        (lambda: Regression(X[:5], Y[:5]), "at least 10"),
        (lambda: Regression(X, np.where(Y > 149, np.nan, Y)), "row 58 of the labels"),
    ],
)
def test_labels_of_the_wrong_kind_are_refused_with_advice(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
