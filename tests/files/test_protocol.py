import csv
import json
import sys
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest
from doubles import Watched

import stimtrain
from stimtrain.control.base import Controller
from stimtrain.errors import InputError, TissueError
from stimtrain.estimation.paper import PaperEstimator
from stimtrain.files.export.command import main
from stimtrain.files.protocol import read_stimulation
from stimtrain.tasks.structure import Structure
from stimtrain.tissue.rate import RateTissue

NAMES = ["=1+1", 'a;=b,"c"', "<b>é</b>", "@x", "e"]
TASK = Structure(0.05 * np.eye(5, k=-1))
TASK.cell_names = NAMES


class Shifting(Controller):
    def plan(self, network, rule, cycles_left):
        return network.weights.new_tensor(np.roll([0.3, 1 / 3, -0.1, 0.2, 0], cycles_left))


def fresh_tissue():
    return RateTissue(TASK.naive_network(3), TASK.physics.rule, mismatch=0.1, seed=3)


def run(folder, cycles, tissue=None):
    parts = {"controller": Shifting(), "estimator": PaperEstimator()}
    return stimtrain.train(
        TASK, tissue or fresh_tissue(), cycles=cycles, folder=folder, report=False, **parts
    )


@pytest.fixture(scope="module", params=[2, 7], ids=["fewer cycles than neurons", "more"])
def result(request, tmp_path_factory):
    return run(tmp_path_factory.mktemp("run"), request.param)


def export(result, to, *options):
    main([str(result.folder), "--to", str(to), *options])
    return to


@pytest.mark.parametrize("suffix", ["csv", "nwb"])
def test_replaying_an_export_gives_the_same_weights(result, tmp_path, suffix):
    if suffix == "nwb":
        pytest.importorskip("pynwb")
    tissue = fresh_tissue()
    assert not np.allclose(tissue.true_weights(), result.weights)
    for stimulation in read_stimulation(export(result, tmp_path / f"protocol.{suffix}")):
        tissue.stimulate(stimulation)
    np.testing.assert_array_equal(tissue.true_weights(), result.weights)


@pytest.mark.parametrize("way", ["link", "external", "virtual"])
def test_an_nwb_file_that_takes_its_data_from_another_is_refused(result, tmp_path, way):
    pytest.importorskip("pynwb")
    import h5py

    protocol, other = export(result, tmp_path / "protocol.nwb"), str(tmp_path / "other")
    with h5py.File(protocol, "r+") as file, h5py.File(other, "w") as elsewhere:
        series = file["stimulus/presentation/stimulation"]
        data = elsewhere.create_dataset("data", data=series["data"][:])
        data.attrs.update(series["data"].attrs)
        del series["data"]
        if way == "link":
            series["data"] = h5py.ExternalLink(other, "data")
        elif way == "external":
            series.create_dataset("data", data.shape, "u1", external=other).attrs.update(data.attrs)
        else:
            layout = h5py.VirtualLayout(data.shape, data.dtype)
            layout[:] = h5py.VirtualSource(data)
            series.create_virtual_dataset("data", layout).attrs.update(data.attrs)
    with pytest.raises(InputError, match=r"stimulation/data' is .* another file"):
        read_stimulation(protocol)


def test_csv_holds_times_rates_and_names_as_text(result, tmp_path):
    with export(result, tmp_path / "protocol.csv").open(encoding="utf-8") as stream:
        header, *rows = csv.reader(stream)
    assert header[3:13] == [prefix + name for prefix in ("stimulation_", "rate_") for name in NAMES]
    values = np.array(rows, dtype=float)
    assert values[1, [0, 1, 2, -1]].tolist() == [2, 30, 30, 1]
    np.testing.assert_array_equal(values[:, 8:13], result.rates)


def test_nwb_reads_back_in_seconds_with_no_critical_finding(result, tmp_path):
    pynwb, inspector = pytest.importorskip("pynwb"), pytest.importorskip("nwbinspector")
    path = export(result, tmp_path / "protocol.nwb")
    with pynwb.NWBHDF5IO(path) as file:
        nwb = file.read()
        rates = nwb.acquisition["rates"]
        cycle_of_sample = (rates.get_timestamps() + 1e-6) // 30
        np.testing.assert_array_equal(rates.data[:], result.rates[cycle_of_sample.astype(int)])
        assert (rates.unit, nwb.trials["stop_time"][-1]) == ("r_max", 30 * result.cycles)
        assert list(nwb.analysis["neurons"]["cell"][:]) == NAMES
        assert (nwb.experimenter, nwb.subject.species, nwb.subject.sex) == (None, None, "U")
        started = json.loads((result.folder / "result.json").read_text())["started_at"]
        assert nwb.session_start_time == datetime.fromisoformat(started)
    critical = inspector.inspect_nwbfile(path, importance_threshold=inspector.Importance.CRITICAL)
    assert [finding.message for finding in critical] == []


def test_facts_about_the_subject_come_from_the_user(result, tmp_path, caplog):
    pynwb = pytest.importorskip("pynwb")
    worm = ["--species", "Caenorhabditis elegans"]
    export(result, tmp_path / "b.nwb", *worm, "--sex", "U", "--age", "3 days")
    assert "--sex must be" in caplog.text and "--age must be" in caplog.text
    with pynwb.NWBHDF5IO(export(result, tmp_path / "a.nwb", *worm, "--sex", "XX", "--age", "P3D")) as file:
        subject = file.read().subject
        assert (subject.species, subject.sex, subject.age) == ("Caenorhabditis elegans", "XX", "P3D")


RAT = {"--species": "Rattus norvegicus", "--subject-id": "dish 7", "--sex": "U", "--age": "P3W/P1M"}


def dandi_findings(path):
    inspector = pytest.importorskip("nwbinspector")
    found = inspector.inspect_nwbfile(
        path, config=inspector.load_config("dandi"), importance_threshold=inspector.Importance.CRITICAL
    )
    return [finding.check_function_name for finding in found]


def test_a_described_subject_passes_dandis_checks_and_what_would_not_is_listed(tmp_path, caplog):
    pytest.importorskip("pynwb")
    result = run(tmp_path / "run", 2, Watched(fresh_tissue()))

    def exported(facts):
        caplog.clear()
        path = export(result, tmp_path / "a.nwb", "--overwrite", *(f"{k}={v}" for k, v in facts.items()))
        return dandi_findings(path), caplog.text

    assert exported(RAT) == ([], "")
    findings, note = exported({})
    assert findings == ["check_subject_species_exists"]
    assert all(f"{option} must" in note for option in RAT)
    wrong = {"--species": "rat", "--subject-id": "7/2", "--age": "3 weeks"}
    findings, note = exported(RAT | wrong)
    assert {"check_subject_species_form", "check_subject_age"} <= set(findings)
    assert all(f"{option} must" in note for option in wrong)


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        ("PermissionError(13, 'denied', '/home/.cache')", r"cannot import pynwb.*/home/\.cache"),
        ("EOFError()", "cannot import pynwb.*EOFError"),
    ],
)
def test_pynwb_is_blamed_for_its_own_faults(result, tmp_path, monkeypatch, failure, message):
    (tmp_path / "pynwb.py").write_text(f"raise {failure}")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "pynwb", raising=False)
    with pytest.raises(SystemExit, match=message):
        export(result, tmp_path / "a.nwb")


def test_a_stimulus_without_a_recording_is_kept(tmp_path):
    def unplugged(stimulation):
        raise OSError("cable")

    rig = SimpleNamespace(n_neurons=5, probe=fresh_tissue().probe, stimulate=unplugged)
    with pytest.raises(TissueError):
        run(tmp_path / "run", 3, rig)
    main([str(tmp_path / "run"), "--to", str(tmp_path / "p.csv")])
    assert read_stimulation(tmp_path / "p.csv").shape == (1, 5)
    assert ",nan," in (tmp_path / "p.csv").read_text(encoding="utf-8")


def test_mistakes_are_named_and_nothing_is_overwritten(result, tmp_path, monkeypatch):
    taken = tmp_path / "taken.csv"
    taken.write_text("mine")
    monkeypatch.setitem(sys.modules, "pynwb", None)
    for to, message in [
        (taken, "--overwrite"),
        (tmp_path / "p.txt", ".csv or .nwb"),
        (taken / "p.csv", "cannot write"),
        (tmp_path / "p.nwb", "pip install"),
    ]:
        with pytest.raises(SystemExit, match=message):
            export(result, to)
    with pytest.raises(SystemExit, match="not the folder of a run"):
        main([str(tmp_path), "--to", str(tmp_path / "p.csv")])
    assert taken.read_text() == "mine"
    assert len(read_stimulation(export(result, taken, "--overwrite"))) == result.cycles


def test_format_1_opens_and_a_later_or_cut_file_is_refused(tmp_path):
    path, header = (
        tmp_path / "p.csv",
        "cycle,start_seconds,duration_seconds,stimulation_0,rate_0,format_version\n",
    )
    path.write_text(header + "1,0,30,0.25,0.2,1\n")
    assert read_stimulation(path).tolist() == [[0.25]]
    for row, message in [
        ("1,0,30,0.25,0.2,2", "upgrade"),
        ("1,0,30,0.2", "no value"),
        ("2,0,30,0,0,1", "cycle 1"),
    ]:
        path.write_text(header + row)
        with pytest.raises(InputError, match=message):
            read_stimulation(path)


@pytest.mark.parametrize("cycles", [0, 2, 7])
def test_nwb_holds_a_rigs_probes_and_cycles_at_their_times(tmp_path, cycles):
    pynwb, inspector = pytest.importorskip("pynwb"), pytest.importorskip("nwbinspector")
    rig = Watched(fresh_tissue())
    path = export(result := run(tmp_path / "run", cycles, rig), tmp_path / "all.nwb")
    rows = [(kind, *row) for kind, sent, rates in rig.calls for row in zip(sent, rates, strict=True)]
    ends = np.cumsum([0.5 if kind == "probe" else 30 for kind, *_ in rows])
    assert ends[-1] == result.tissue_seconds
    with pynwb.NWBHDF5IO(path) as file:
        nwb = file.read()
        for kind, prefix, table in [("probe", "probe_", "probes"), ("stimulate", "", "trials")][
            : 1 + bool(cycles)
        ]:
            chosen = [k for k, row in enumerate(rows) if row[0] == kind]
            times = nwb.intervals[table]
            np.testing.assert_array_equal(times["stop_time"][:], ends[chosen])
            assert (np.diff(times["sent_at"][:], prepend=0) >= 0).all()
            for column, series in enumerate(
                [nwb.stimulus[f"{prefix}stimulation"], nwb.acquisition[f"{prefix}rates"]], 1
            ):
                at_onsets = np.isin(series.get_timestamps(), times["start_time"][:])
                np.testing.assert_array_equal(series.data[:][at_onsets], [rows[k][column] for k in chosen])
    critical = inspector.inspect_nwbfile(path, importance_threshold=inspector.Importance.CRITICAL)
    assert [finding.message for finding in critical] == []
    if cycles:
        np.testing.assert_array_equal(read_stimulation(path), result.stimulation)
