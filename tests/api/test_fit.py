import html
import re

import numpy as np
import pytest
import recorded
import torch
from doubles import Drive, Grow, Regression

import stimtrain
from stimtrain.api.fit_command import main
from stimtrain.estimation.base import unconnected_network
from stimtrain.estimation.recordings import fit as fitting
from stimtrain.estimation.recordings import response_model
from stimtrain.estimation.recordings.validation import r_squared
from stimtrain.files.protocol import export_protocol
from stimtrain.model.network import Network

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
STIMULATION, COUNTS = recorded.trials()


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return tmp_path_factory.mktemp("fit") / "fit.html"


@pytest.fixture(scope="module")
def fit(page):
    return stimtrain.fit_recordings(torch.tensor(STIMULATION), COUNTS.astype(np.uint8), 0.25, report=page)


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(fitting, "LEVELS", 1)
    monkeypatch.setattr(response_model, "STEPS", 10)


def test_new_stimuli_are_predicted_near_the_ceiling(fit):
    new = np.random.default_rng(1).random((200, recorded.ELECTRODES))
    assert r_squared(recorded.mean_counts(new), fit.predict(new)) > 0.97
    assert fit.beats_ridge and fit.ridge_r2 + 0.05 < fit.r2 < fit.noise_ceiling + 0.01
    assert fit.fano_factor == pytest.approx(1, abs=0.1) and not fit.drift.is_notable
    np.testing.assert_allclose(fit.predict(new[0]), fit.predict(new)[0], atol=1e-9)


def test_the_map_from_electrodes_to_channels_is_found_in_hertz(fit):
    assert fit.effects[:4].argmax(1).tolist() == recorded.CONTACTS
    assert np.flatnonzero(fit.reaches[0]).tolist() == [recorded.RELAYED, 3] and not fit.reaches[4].any()
    assert fit.effects[0, 3] == pytest.approx(recorded.mean_counts(np.ones((1, 5)))[0, 3] / 0.25, rel=0.15)


def test_faulty_channels_are_named_and_predicted_as_they_are(fit, page):
    assert (fit.predict(STIMULATION)[:, [recorded.DEAD, recorded.STUCK]] == [0, 9]).all()
    text = page.read_text(encoding="utf-8")
    assert "6 (dead), 7 (stuck at 9)" in text and "predicts better than ridge" in text
    assert re.findall(r"<dd>(.*?)</dd>", text)[:3] == [
        f"{x:.2f}" for x in (fit.r2, fit.ridge_r2, fit.noise_ceiling)
    ]


def test_the_model_is_a_module_that_takes_batches_and_gives_gradients(fit):
    sent = torch.tensor(STIMULATION).reshape(3, 100, 5).requires_grad_()
    counts = fit.model(sent)
    np.testing.assert_allclose(counts.detach().flatten(0, 1), fit.predict(STIMULATION))
    counts[..., recorded.CONTACTS[0]].sum().backward()
    assert sent.grad.mean((0, 1)).argmax() == 0


def test_the_model_is_the_twins_kind_of_network_in_a_runs_units(fit):
    network = fit.model.network
    assert type(network) is Network
    counts = 200 * 0.25 * network(torch.tensor(STIMULATION))
    np.testing.assert_allclose(counts[:, :6], fit.predict(STIMULATION)[:, :6], atol=1e-6)


def test_the_page_proposes_outputs_that_the_inputs_do_not_drive(fit, page):
    inputs, outputs = fit.proposal.inputs, fit.proposal.outputs
    driven = recorded.mean_counts(np.isin(range(5), inputs)[None].astype(float))[0]
    assert inputs and 4 not in inputs and outputs and max(outputs) < 6 and (driven[outputs] < 1).all()
    text = page.read_text(encoding="utf-8")
    assert fit.proposal.overrides in text and "outputs reach the rate that the rule needs" in text


@pytest.mark.parametrize("kind", ["no window", "gaps", "signed"])
def test_hertz_are_given_only_if_they_are_known(kind, brief, tmp_path):
    values = {"gaps": np.where(STIMULATION[:, :1] > 0.7, np.nan, COUNTS), "signed": COUNTS / 7 - 1}
    np.savez(tmp_path / "a.npz", stimulation=STIMULATION, responses=values.get(kind, COUNTS))
    read = stimtrain.read_recordings(tmp_path / "a.npz", seconds=None if kind == "no window" else 0.3)
    fit = stimtrain.fit_recordings(read, report=tmp_path / "a.html")
    text = re.sub(r'"data:[^"]*"', "", (tmp_path / "a.html").read_text(encoding="utf-8"))
    assert fit.r2 > 0 and ("Hz" in text) == (kind == "gaps") and ("Fano" in text) == (kind != "signed")
    assert not re.search(r"\bnan\b", text)


def test_predicting_with_other_electrodes_is_refused(fit):
    with pytest.raises(stimtrain.InputError, match=r"\[trials, 5\].*\(3, 4\)"):
        fit.predict(np.zeros((3, 4)))


def test_a_linear_tissue_is_no_win(monkeypatch):
    monkeypatch.setattr(response_model, "STEPS", 60)
    counts = np.random.default_rng(0).poisson(5 + 30 * STIMULATION[:, :3])
    fit = stimtrain.fit_recordings(STIMULATION, counts)
    assert fit.r2 > 0.7 and fit.verdict == "The model does no better than ridge regression"


def test_counts_that_ignore_the_stimuli_are_said_to(brief):
    fit = stimtrain.fit_recordings(STIMULATION, np.random.default_rng(0).permutation(COUNTS))
    assert not fit.beats_ridge and "neither predicts" in str(fit)


def test_a_fit_depends_on_its_seed_and_not_on_seconds(brief):
    state = torch.get_rng_state()
    first, same, other = (
        stimtrain.fit_recordings(STIMULATION, COUNTS, seconds, seed=seed)
        for seconds, seed in ((0.5, 0), (9, 0), (0.5, 1))
    )
    assert other.r2 != first.r2 == pytest.approx(same.r2, abs=1e-5) and torch.equal(
        state, torch.get_rng_state()
    )


@pytest.mark.parametrize(
    ("stimulation", "counts"),
    [
        (np.arange(20) % 2, np.eye(20)[3]),  # one spike, so that a fold has none to fit
        (np.eye(20)[3], np.arange(20) / 7),  # one stimulus, and rates
        (np.c_[np.arange(40), np.ones(40)], np.c_[np.arange(40) % 3, np.zeros(40)]),
        (np.arange(20) % 2, np.r_[0, 3, np.full(18, np.nan)]),  # hardly a reading
    ],
)
def test_scant_recordings_still_get_a_page(stimulation, counts, brief, tmp_path):
    fit = stimtrain.fit_recordings(stimulation, counts, report=tmp_path / "a.html")
    assert np.isfinite(fit.predict(stimulation)).all()
    assert "no better than ridge" in (tmp_path / "a.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"counts": COUNTS.T}, r"\(300, 5\) and \(8, 300\).*transposed"),
        ({"counts": COUNTS[..., None]}, "counts must be a matrix"),
        ({"counts": np.where(COUNTS == 9, -1, COUNTS)}, "cannot be negative; write a gap as NaN"),
        ({"counts": COUNTS * 1j}, "real numbers"),
        ({"counts": [[1], [1, 2]]}, "rows of one length"),
        ({"counts": np.where(np.arange(8) == 2, np.inf, COUNTS)}, r"counts\[0, 2\] is inf"),
        ({"stimulation": np.ma.masked_less(STIMULATION, 0.1)}, "stimulation is not known"),
        ({"counts": COUNTS[:, 6:]}, "every channel is dead or stuck"),
        ({"counts": np.zeros((300, 1025))}, "1,025 channels"),
        ({"stimulation": np.ones((300, 2))}, "same stimulation"),
        ({"stimulation": STIMULATION[:9], "counts": COUNTS[:9]}, "at least 20 trials"),
        ({"seconds": 0}, "seconds must be"),
        ({"seed": -1}, "seed must be"),
        ({"report": "counts.npz"}, "an .html file"),
    ],
)
def test_refusals_name_the_cause(change, cause):
    with pytest.raises(stimtrain.InputError, match=cause):
        stimtrain.fit_recordings(**{"stimulation": STIMULATION, "counts": COUNTS} | change)


def test_the_command_replaces_its_own_page_and_no_other(brief, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    name = "count_<b>$x^{$"
    header = ",".join([*(f"stim{k}" for k in range(5)), *(f"count{k}" for k in range(7)), name])
    np.savetxt("day.csv", np.c_[STIMULATION, COUNTS], delimiter=",", header=header, comments="")
    page = tmp_path / "day-fit.html"
    main(["day.csv"])
    main(["day.csv", "--trials", "11-110", "--seconds", "2"])
    text = page.read_text(encoding="utf-8")
    assert "100 trials of 2 s" in text and html.escape(name) in text and "<b>" not in text
    assert f"{name} (stuck at 9)" in capsys.readouterr().out

    page.write_text("my notes")
    with pytest.raises(SystemExit) as stop:
        main(["day.csv"])
    assert stop.value.code == 1 and "is not the page of a fit" in capsys.readouterr().err
    assert page.read_text() == "my notes"


class Probing(Regression):
    fits_tissue = True

    def survey(self):
        plain = unconnected_network(self.bench)
        parts = plain.weights, plain.mask, plain.signs, plain.activation
        self.network = Network(*parts, torch.eye(6, 4), torch.zeros(6))
        self.update(None, None)

    def rest(self, seconds):
        pass

    def update(self, stimulation, rates):
        self.bench.probe(torch.as_tensor(self.bench.rng.uniform(0, 0.2, (10, 4))))


def test_a_run_on_an_array_with_gaps_and_pauses_is_read_back_and_fitted(brief, tmp_path, capsys):
    pytest.importorskip("pynwb")
    task, told, folder = Grow(), {"probe": [], "stimulate": []}, tmp_path / "run"
    task.inputs = torch.zeros(0, 4, dtype=torch.float64)
    parts = {
        "electrodes": stimtrain.Electrodes(6, (0, 0.2), count=4),
        "noise": stimtrain.Noise(missing=True),
        "clock": stimtrain.Clock(probe_seconds=0.3, settling_seconds=0.1, max_hertz=80),
        "controller": Drive(),
        "estimator": Probing(),
    }
    with stimtrain.ClosedLoop(task, cycles=2, folder=folder, report=False, **parts) as loop:
        while trial := loop.ask():
            rates = trial.stimulation @ np.eye(4, 6) + 0.01
            rates[0, trial.number % 6] = np.nan
            loop.tell(trial, rates, idle_seconds=1.7 * (trial.number % 2))
            told[trial.kind].append(np.c_[trial.stimulation, rates])
    for path in (folder, export_protocol(folder, tmp_path / "run.nwb")):
        for entry, kind, seconds in ((None, "probe", 0.3), ("trials", "stimulate", 30)):
            read, rows = stimtrain.read_recordings(path, entry=entry), np.vstack(told[kind])
            np.testing.assert_array_equal(read.stimulation, rows[:, :4])
            np.testing.assert_allclose(read.counts, rows[:, 4:] * 80 * seconds)
            assert (read.seconds, read.max_hertz) == (seconds, 80)
    main([str(folder)])
    assert "electrodes.count=4" in capsys.readouterr().out
    assert "are gaps" in (folder / "fit.html").read_text(encoding="utf-8")
