import io
import shutil
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

import stimtrain
from stimtrain.errors import InputError
from stimtrain.files.recordings.read import Selection, read_recordings

RNG = np.random.default_rng(0)
SENT, COUNTS = RNG.integers(0, 3, (24, 2)) / 2, RNG.poisson(4, (24, 3))
HEADER = "stim_a,stim_b,count_x,count_y,count_z"
ROWS = [",".join(f"{value:g}" for value in row) for row in np.c_[SENT, COUNTS]]
STORED = Path(__file__).parent.parent / "fixtures" / "format_1"


def assert_whole(recordings):
    np.testing.assert_array_equal(recordings.stimulation, SENT)
    np.testing.assert_array_equal(recordings.counts, COUNTS)


def written(folder, lines, name="trials.csv"):
    (folder / name).write_text("\n".join(lines))
    return folder / name


def test_arrays_are_found_by_their_usual_names(tmp_path):
    arrays = {"Stim": SENT, "spike_counts": COUNTS.astype(np.uint8), "times": np.arange(24)}
    np.savez(tmp_path / "a.npz", **arrays, notes=np.array([{}]))
    scipy.io.savemat(tmp_path / "a.mat", arrays | {"Stim": scipy.sparse.csc_array(SENT), "note": "text"})
    scipy.io.savemat(tmp_path / "struct.mat", {"day": arrays | {"note": "text"}}, do_compression=True)
    scipy.io.savemat(tmp_path / "old.mat", arrays, format="4")
    for path in tmp_path.iterdir():
        assert_whole(read_recordings(path))


def test_arrays_in_cells_and_structs_are_named_as_in_matlab(tmp_path):
    cells = np.array([{"o": SENT[::-1], "r": COUNTS}, {"o": SENT, "r": []}], dtype=object)
    structs = np.array([(COUNTS + 1,), (COUNTS,)], dtype=[("r", object)])
    scipy.io.savemat(path := tmp_path / "a.mat", {"cells": cells, "structs": structs})
    names = {"stimulation": "cells{2}.o", "counts": "structs(2).r"}
    assert_whole(read_recordings(path, selection=Selection(names)))
    with pytest.raises(InputError, match=r"--stimulation NAME among 'cells\{1\}.o' \[24, 2\]"):
        read_recordings(path)


@pytest.mark.parametrize(
    "lines",
    [
        [HEADER, *ROWS],
        ["Culture 3, day 21", "", HEADER, "uA,uA,n,n,n", *ROWS, "Total,24,1,2,3", "Recorded on Monday"],
        [line.replace(",", ";").replace(".", ",") for line in [HEADER, *ROWS]],
        [f"trial,stimOnset,{HEADER},Spike total", *(f"{k},9,{row},7" for k, row in enumerate(ROWS))],
    ],
)
def test_one_table_holds_both(lines, tmp_path):
    recordings = read_recordings(written(tmp_path, lines))
    assert_whole(recordings)
    assert recordings.electrodes + recordings.channels == HEADER.split(",")


def test_a_sheet_and_its_columns_can_be_named(tmp_path):
    book = openpyxl.Workbook()
    book.active.append([1, 2])
    sheet = book.create_sheet("day 2")
    for row in [["U1", "U2", "U3", "E1", "E2"], *np.c_[COUNTS, SENT].tolist()]:
        sheet.append(row)
    book.save(path := tmp_path / "a.xlsx")
    assert_whole(read_recordings(path, selection=Selection({"stimulation": "e", "counts": "U"}, "day 2")))


@pytest.mark.parametrize("header", [None, "A1,A2,B1", ",0,1,2", "trial,11,12,13", "trial,1,2,3"])
def test_a_file_of_each(header, tmp_path):
    np.save(tmp_path / "sent.npy", SENT)
    is_numbered = header and header.count(",") == 3
    rows = [f"{k}," * bool(is_numbered) + ",".join(map(str, row)) for k, row in enumerate(COUNTS)]
    assert_whole(read_recordings(tmp_path / "sent.npy", written(tmp_path, [header or "", *rows])))


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (ROWS, "no columns of stimulation: it has no header"),
        ([HEADER], "no rows of numbers"),
        ([HEADER, *ROWS, "1,0,3"], "row 26: column 'count_y' has no value"),
        ([HEADER, "1,0,NaN,NaN,NaN", *ROWS], "row 2: column 'count_x' holds 'NaN'"),
        ([HEADER, *ROWS, "1,0,3,4,5,6"], "row 26: has 6 cells"),
        ([HEADER.replace("_y", "_x"), *ROWS], "'count_x' is the title of two"),
        ([HEADER, *ROWS[:5]], "trials.csv: a fit needs at least 20 trials"),
    ],
)
def test_bad_tables_are_refused(lines, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_recordings(written(tmp_path, lines))


def test_a_missing_first_value_does_not_make_a_header(tmp_path):
    path = written(tmp_path, [",1,2,3,4", *ROWS])
    with pytest.raises(InputError, match="row 1: column 1 has no value"):
        read_recordings(path, path)


def test_bad_arrays_are_refused(tmp_path):
    def refused(cause, trials=slice(None), **arrays):
        np.savez(tmp_path / "a.npz", **arrays)
        with pytest.raises(InputError, match=cause):
            read_recordings(tmp_path / "a.npz", selection=Selection(trials=trials))

    refused("holds 1 array", counts=COUNTS)
    refused("could be any of 'counts', 'spikes'", stim=SENT, counts=COUNTS, spikes=COUNTS)
    refused("pickled", stim=SENT, counts=COUNTS.astype(object))
    refused("real numbers", stim=SENT, counts=COUNTS.astype(str))
    refused("has only 24 trials", slice(0, 30), stim=SENT, counts=COUNTS)
    refused("a row for each trial", slice(0, 20), stim=SENT, counts=COUNTS[1:])


def test_an_array_that_claims_to_be_vast_is_never_loaded(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "u1", "fortran_order": False, "shape": (10**8, 2)})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        for name in ("stim.npy", "counts.npy"):
            archive.writestr(name, header.getvalue())
    with pytest.raises(InputError, match="too large: 200,000,000 cells"):
        read_recordings(tmp_path / "a.npz")


def test_a_run_gives_its_probes_as_counts(tmp_path):
    task = stimtrain.Association(inputs=[[0, 1], [1, 0]], outputs=[[0], [1]])
    tissue, probes = stimtrain.RateTissue(task.naive_network(seed=0), task.physics.rule), []

    class Rig:
        n_neurons, stimulate = tissue.n_neurons, staticmethod(tissue.stimulate)

        def probe(self, stimulation):
            probes.append((np.array(stimulation), tissue.probe(stimulation)))
            return probes[-1][1]

    clock = stimtrain.Clock(probe_seconds=0.25, max_hertz=80)
    stimtrain.train(task, Rig(), folder=tmp_path / "run", cycles=0, clock=clock, report=False)
    recordings = read_recordings(tmp_path / "run")
    sent, rates = map(np.concatenate, zip(*probes, strict=True))
    np.testing.assert_allclose(recordings.stimulation, sent)
    np.testing.assert_allclose(recordings.counts, 20 * rates)
    assert recordings.seconds == 0.25


def test_what_is_no_recording_is_refused(tmp_path):
    with pytest.raises(InputError, match="not the folder of a run"):
        read_recordings(tmp_path)
    with pytest.raises(InputError, match="exported protocol"):
        read_recordings(STORED / "external.csv")
    run = shutil.copytree(STORED / "external", tmp_path / "run")
    with pytest.raises(InputError, match="a run knows its own"):
        read_recordings(run, seconds=1)
    with pytest.raises(
        InputError, match=f"at least 20 trials, one a row; got {stimtrain.load_run(run).result['cycles']}"
    ):
        read_recordings(run)
