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
from stimtrain.files.recordings.read import read_recordings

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
    assert_whole(read_recordings(path, **names))
    with pytest.raises(InputError, match=r"--stimulation NAME among .*'cells\{1\}.o' \[24, 2\]"):
        read_recordings(path)


@pytest.mark.parametrize(
    "lines",
    [
        [HEADER, *ROWS],
        ["Culture 3, day 21", "", HEADER, *ROWS, "Total,24,1,2,3", "Recorded on Monday"],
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
    assert_whole(read_recordings(path, stimulation="e", counts="U", entry="day 2"))


@pytest.mark.parametrize("header", [None, "A1,A2,B1", ",0,1,2", "trial,11,12,13", "trial,1,2,3"])
def test_a_file_of_each(header, tmp_path):
    np.save(tmp_path / "sent.npy", SENT)
    is_numbered = header and header.count(",") == 3
    rows = [f"{k}," * bool(is_numbered) + ",".join(map(str, row)) for k, row in enumerate(COUNTS)]
    assert_whole(read_recordings(tmp_path / "sent.npy", written(tmp_path, [header or "", *rows])))


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (ROWS, "--stimulation.*It has no header"),
        ([HEADER], "no rows follow this header"),
        ([HEADER, *ROWS, "1,,3,4,5"], "row 26: column 'stim_b' has no value"),
        ([HEADER, "1,0,x,x,x", *ROWS], "row 2: column 'count_x' holds 'x'"),
        ([HEADER, "1,0,3,,1", "0,1,2,2,2"], "could be no spike or no recording"),
        (
            ["trial,stim_1,channel,count", "1,1,A,3", "1,1,B,2", "2,0,A,1"],
            "could be no spike or no recording",
        ),
        (["stim_1,channel,count", "1,A,3", "1,B,2"], "no column 'trial'"),
        (["trial,stim_1,channel,count", "1,1,A,3", "1,1,A,2", "1,1,B,0"], "row 3: 'count' has 2 here and 3"),
        (["trial,stim_1,channel,count", "1,1,A,3", "1,0,B,2"], "row 3: 'stim_1' has 0 here and 1"),
        (
            ["trial,stim_1,channel,count_early,count_late", "1,1,A,3,1", "1,1,B,2,1"],
            "choose one with --counts",
        ),
        (["trial,electrode,amplitude,count", "1,A,2,3", "1,B,2,0"], "tells them apart 'channel'"),
        (["trial,cell,power,roi,dff", "1,A,2,B,3", "2,B,2,A,0"], "--site which of 'cell', 'roi'"),
        (["stim_1,bin,ch1,ch2", "1,0,2,3", "1,1,2,0"], "no column 'trial'"),
        (["site,ch1,ch2", "12+14,3,0"], "not the name of one site"),
        (["stim_site_1,stim_site_2,amplitude,ch1", "12,14,2,0"], "the numbers of sites or amplitudes"),
        ([HEADER, *ROWS, "1,0,3,4,5,6"], "row 26: has more cells than the header"),
        ([HEADER.replace("_y", "_x"), *ROWS], "'count_x' is the title of two"),
        ([HEADER.replace("_b", "_A."), *ROWS], "'stim_A.' is the title of two"),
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
            read_recordings(tmp_path / "a.npz", trials=trials)

    refused("no one array for the stimulation.*among 'counts'", counts=COUNTS)
    refused(r"--counts NAME among 'counts' \[24, 3\], 'spikes'", stim=SENT, counts=COUNTS, spikes=COUNTS)
    refused("[Pp]ickle", stim=SENT, counts=COUNTS.astype(object))
    refused("real numbers", stim=SENT, counts=COUNTS.astype(str))
    refused("has only 24 trials", slice(0, 30), stim=SENT, counts=COUNTS)
    refused("a row for each trial", slice(0, 20), stim=SENT, counts=COUNTS[1:])


def test_an_array_that_claims_to_be_vast_is_never_loaded(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "u1", "fortran_order": False, "shape": (10**8, 2)})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        for name in ("stim.npy", "counts.npy"):
            archive.writestr(name, header.getvalue())
    with pytest.raises(InputError, match="too large: 200,000,000 values"):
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


@pytest.mark.parametrize("name", ["plate.spk", "day.mcd", "recording", "vendor.h5"])
def test_another_vendors_file_points_to_neuroconv(name, tmp_path):
    if name.endswith("h5"):
        with pytest.importorskip("h5py").File(tmp_path / name, "w") as file:
            file["Data/Recording_0/ChannelData"] = COUNTS
    else:
        (tmp_path / name).write_bytes(np.random.default_rng(0).bytes(5000))
    for paths in ([tmp_path / name], [written(tmp_path, ["time,site", "1,A"]), tmp_path / name]):
        with pytest.raises(InputError, match="NeuroConv"):
            read_recordings(*paths)


def test_an_export_of_an_earlier_release_reads_as_its_run(tmp_path):
    pytest.importorskip("h5py")
    run = read_recordings(shutil.copytree(STORED / "external", tmp_path / "run"))
    export = read_recordings(STORED / "external.nwb")
    np.testing.assert_array_equal(export.stimulation, run.stimulation)
    np.testing.assert_array_equal(export.counts, run.counts)


@pytest.mark.parametrize("title", ["stim_electrode", "Stim site", "stimElectrodeID", "electrode", "stimulus"])
def test_a_column_may_name_the_stimulated_site(title, tmp_path):
    sites, amplitudes = np.resize([12, 7, 100], 24), 1 + SENT[:, 0]
    rows = [f"{k // 3},{sites[k]},{amplitudes[k]},{x},{y},{z}" for k, (x, y, z) in enumerate(COUNTS)]
    path = written(tmp_path, [f"trial,{title},amplitude_uA,ch1,ch2,ch3", *rows])
    read = read_recordings(path, site=title if title == "stimulus" else None)
    assert read.electrodes == ["7", "12", "100"]
    np.testing.assert_array_equal(read.stimulation, (sites[:, None] == [7, 12, 100]) * amplitudes[:, None])
    np.testing.assert_array_equal(read.counts, COUNTS)


@pytest.mark.parametrize("title", ["stimulus", "stim_pattern", "stim_loc"])
def test_whole_numbers_that_may_be_sites_are_not_taken_for_amplitudes(title, tmp_path):
    sites = np.resize([12, 7, 100], 24)
    rows = [f"{site},{x},{y},{z}" for site, (x, y, z) in zip(sites, COUNTS, strict=True)]
    path = written(tmp_path, [f"{title},ch1,ch2,ch3", *rows])
    with pytest.raises(InputError, match=f"'{title}' could hold the numbers of sites"):
        read_recordings(path)
    np.testing.assert_array_equal(read_recordings(path, stimulation=title).stimulation[:, 0], sites)
    for plain in ("stim_1", "stim_a", "stim_uA", "stim_pA"):
        read = read_recordings(written(tmp_path, [f"{plain},ch1,ch2,ch3", *rows]))
        np.testing.assert_array_equal(read.stimulation[:, 0], sites)


@pytest.mark.parametrize("label", ["mea_channel", "output", "variable"])
@pytest.mark.parametrize("stimuli", ["stim_1,stim_2", "site,amplitude"])
def test_a_long_table_is_refused_if_its_channels_have_an_unknown_title(label, stimuli, tmp_path):
    rows = [f"{t},{t % 2},{t % 3},{c},{n}" for (t, c), n in np.ndenumerate(COUNTS)]
    with pytest.raises(InputError, match=f"'{label}'"):
        read_recordings(written(tmp_path, [f"trial,{stimuli},{label},count", *rows]))
    assert len(read_recordings(written(tmp_path, [f"trial,{stimuli},block,count", *rows])).counts) == len(
        rows
    )


def test_a_trial_with_several_sites_has_a_row_for_each(tmp_path):
    rows = [f"{t},{'ab'[e]},{x},{ROWS[t].split(',', 2)[2]}" for (t, e), x in np.ndenumerate(SENT)]
    assert_whole(read_recordings(written(tmp_path, ["trial,site,Current in uA,ch1,ch2,ch3", *rows])))


@pytest.mark.parametrize("label", ["channel", "Unit ID", "electrode"])
def test_a_long_table_has_a_row_for_each_trial_and_channel(label, tmp_path):
    cells = np.random.default_rng(0).permutation([*np.ndindex(COUNTS.shape)])
    rows = [f"{t},{SENT[t, 0]},{SENT[t, 1]},{c + 9},{COUNTS[t, c]}" for t, c in cells]
    assert_whole(read_recordings(written(tmp_path, [f"trial,stim_1,stim_2,{label},spike_count", *rows])))


def test_long_counts_in_bins_are_matched_to_their_stimuli_by_trial(tmp_path):
    stimuli = written(tmp_path, ["trial,a,b", *(f"t{k},{a},{b}" for k, (a, b) in enumerate(SENT))], "a.csv")
    rows = [f"t{t},{c},{k},{(n + k) // 2}" for (t, c), n in np.ndenumerate(COUNTS) for k in (0, 1)]
    assert_whole(read_recordings(stimuli, written(tmp_path, ["trial,channel,bin,count", *rows[::-1]])))
    with pytest.raises(InputError, match="trial 't0' is in only one"):
        read_recordings(stimuli, written(tmp_path, ["trial,channel,bin,count", *rows[6:]]))


def test_bins_are_summed_beside_a_column_for_each_channel(tmp_path):
    rows = [",".join(map(str, [t, k, *SENT[t], *(COUNTS[t] + k) // 2])) for t in range(24) for k in (0, 1)]
    assert_whole(read_recordings(written(tmp_path, [f"trial,bin,{HEADER}", *rows])))


def test_the_largest_arrays_are_offered_first_by_names_that_can_be_pasted(tmp_path):
    long = "Recording_0.AnalogStream.Stream_1.ChannelDataOfTheFirstDay"
    np.savez(
        path := tmp_path / "a.npz", **{f"option{k}": [1] for k in range(30)}, stim=SENT, **{long: COUNTS}
    )
    with pytest.raises(InputError, match=f"among '{long}' .*spike times as a table"):
        read_recordings(path)
    assert_whole(read_recordings(path, counts=long))


def test_columns_are_sorted_by_name_with_numbers_as_numbers(tmp_path):
    rows = [",".join(row.split(",")[::-1]) for row in ROWS]
    assert_whole(read_recordings(written(tmp_path, ["ch10,ch9,ch1,stim_b,stim_a", *rows])))


def test_bins_are_summed_without_one_that_is_always_blanked(tmp_path):
    bins = np.stack([COUNTS * np.nan, COUNTS // 2, COUNTS - COUNTS // 2], 2)
    np.savez(tmp_path / "a.npz", stimulation=SENT, counts=bins)
    assert_whole(read_recordings(tmp_path / "a.npz"))


@pytest.mark.parametrize("gap", ["NaN", "NA", ""])
def test_gaps_and_signed_responses_are_kept(gap, tmp_path):
    responses = np.where(COUNTS % 4 == 1, np.nan, COUNTS / 4 - 1)
    responses[0] = np.nan
    np.savez(tmp_path / "a.npz", stimulation=SENT, responses=responses)
    rows = [",".join(map(str, row)).replace("nan", gap) for row in np.c_[SENT, responses]]
    for path in (tmp_path / "a.npz", written(tmp_path, [HEADER, *rows])):
        np.testing.assert_array_equal((read := read_recordings(path)).counts, responses)
        assert read.is_signed


def test_matlab_73_is_stored_by_column_and_keeps_cells_as_references(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        sparse = scipy.sparse.csc_array(SENT)
        file.update({"stim/data": sparse.data, "stim/ir": sparse.indices, "stim/jc": sparse.indptr})
        file.update({"stimulation": SENT.T, "#refs#/a/counts": COUNTS.T, "spikes": np.uint16([[104], [105]])})
        file["days"] = np.array([[file["#refs#/a"].ref]], h5py.ref_dtype)
        classes = {"spikes": "char", "days": "cell", "#refs#/a": "struct"}
        for name in ("stim", "stimulation", "#refs#/a/counts", *classes):
            file[name].attrs["MATLAB_class"] = np.bytes_(classes.get(name, "double"))
        file["stim"].attrs["MATLAB_sparse"] = len(SENT)
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(512) + path.read_bytes()[512:])
    assert_whole(read_recordings(path, stimulation="stimulation"))
    assert_whole(read_recordings(path, stimulation="stim", counts="days{1}.counts"))
