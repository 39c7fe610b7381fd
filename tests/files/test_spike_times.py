"""Stimulus times and spike times, from tables, phy folders and NWB files."""

import logging
from datetime import UTC, datetime

import numpy as np
import pytest

from stimtrain import InputError, read_recordings

RNG = np.random.default_rng(0)
SENT = np.eye(3)[RNG.integers(0, 3, 12)] * 2
SENT[::4, 1] = 1.5  # some trials have two sites
COUNTS, ONSETS, WINDOW = RNG.poisson(3, (12, 3)), 1.0 + np.arange(12), (0.01, 0.31)
SITES, UNITS = [2, 10, 33], [9, 11, 100]  # which sort otherwise as text
STIMULI = [(ONSETS[t], SITES[e], SENT[t, e]) for t, e in RNG.permutation(np.argwhere(SENT))]
TIMES, SITE, AMPLITUDE = np.transpose(STIMULI)
INSIDE = [
    (round(ONSETS[t] + RNG.uniform(0.011, 0.309), 4), UNITS[c])
    for (t, c), spikes in np.ndenumerate(COUNTS)
    for _ in range(spikes)
]
SPIKES = sorted([*INSIDE, (0.5, 9), *((onset + late, 11) for onset in ONSETS for late in (0.005, 0.31))])


def table(path, header, rows, footer=""):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows), footer]), encoding="utf-8")
    return path


@pytest.fixture
def stimuli(tmp_path):
    return table(tmp_path / "stimuli.csv", "time,electrode,amplitude", STIMULI)


@pytest.fixture
def spikes(tmp_path):
    return table(tmp_path / "spikes.csv", "time,channel", SPIKES)


def assert_whole(*paths, **options):
    read = read_recordings(*paths, window=WINDOW, **options)
    np.testing.assert_array_equal(read.stimulation, SENT)
    np.testing.assert_array_equal(read.counts, COUNTS)
    assert read.seconds == 0.3
    return read


def refused(cause, *paths, window=WINDOW, **options):
    with pytest.raises(InputError, match=cause):
        read_recordings(*paths, window=window, **options)


def test_two_tables_of_events_end_in_one_line(stimuli, spikes, caplog):
    with caplog.at_level(logging.INFO, "stimtrain"):
        read = assert_whole(stimuli, spikes)
    assert read.electrodes + read.channels == [*map(str, SITES + UNITS)]
    (line,) = caplog.messages
    assert "12 trials of 0.3 s, 3 electrodes, 3 channels" in line and "'time' in s (assumed)" in line
    assert f"{len(INSIDE)} of {len(SPIKES)} spikes" in line


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Spike time (ms),Unit", lambda t, c: (round(1000 * t, 6), c)),
        ("cluster_id,timestamp_\N{MICRO SIGN}s,amplitude", lambda t, c: (c, round(1e6 * t), -40)),
        ("Day 21\nSampling rate,20000\n\nt (ms),electrode", lambda t, c: (round(1000 * t, 6), f"ch{c}")),
        ("time,channel,block,trial", lambda t, c: (t, c, 1, int(t) if 0.01 < t % 1 < 0.305 else "")),
        ("sample,time_s,channel", lambda t, c: (round(2e4 * t), t, f"{c}.0")),
        ("channel,unit,time", lambda t, c: (c // 50, c, t)),
        ("channel,unit,time", lambda t, c: (*{9: (1, 1), 11: (1, 2), 100: (2, 1)}[c], t)),
    ],
)
def test_lists_of_spikes_as_labs_write_them(header, row, stimuli, tmp_path):
    rows = [row(*spike) for spike in SPIKES[::-1]]
    assert_whole(stimuli, table(tmp_path / "a.csv", header, rows))


@pytest.mark.parametrize(
    ("name", "other"),
    [("e_{}", "E_{}"), ("e_{}", "\uff45\uff3f{}"), ("\u30a2{}", "\uff71{}"), ("e{}", "e{}."), ("{}", "{}.")],
)
def test_case_width_and_a_full_stop_make_no_other_site_or_channel(name, other, tmp_path):
    def respelt(rows):
        return [(t, (name, other)[k % 2].format(own), *rest) for k, (t, own, *rest) in enumerate(rows)]

    stimuli = table(tmp_path / "a.csv", "time,site,amplitude", respelt(STIMULI))
    assert_whole(stimuli, table(tmp_path / "b.csv", "time,channel", respelt(SPIKES)))


def test_stimuli_with_a_column_for_each_electrode(spikes, tmp_path):
    rows = np.c_[1000 * ONSETS, SENT[:, ::-1]][::-1]
    assert_whole(table(tmp_path / "a.csv", "onset_ms,stim_33,stim_10,stim_2", rows), spikes)


@pytest.mark.parametrize(
    "header", ["onset,offset,duration,e1,e2,e3", "stim_start,stim_end,stim_width_us,stim_1,stim_2,stim_3"]
)
def test_the_end_of_a_stimulus_is_no_electrode(header, spikes, tmp_path):
    path = table(tmp_path / "a.csv", header, np.c_[ONSETS, ONSETS + 0.1, ONSETS % 2, SENT])
    assert_whole(path, spikes, stimulation="e" if "e1" in header else None)


@pytest.mark.parametrize("header", ["time,cell,power", "time,stim_roi,mW", "time,electrode,mV"])
def test_stimuli_of_light_or_of_voltage(header, spikes, tmp_path):
    assert_whole(table(tmp_path / "a.csv", header, STIMULI), spikes)


def test_a_window_holds_its_start_and_not_its_end_however_times_round(tmp_path):
    onsets = np.round(0.7 * np.arange(1, 400), 1)
    stimuli = table(tmp_path / "a.csv", "time,site", [(onset, "A") for onset in onsets])
    edges = [(f"{onset + edge:.2f}", k) for onset in onsets for k, edge in enumerate(WINDOW)]
    read = read_recordings(stimuli, table(tmp_path / "b.csv", "time,channel", edges), window=WINDOW)
    assert (read.counts == [1, 0]).all()


def test_axions_list_has_settings_beside_it_and_wells_beneath(stimuli, tmp_path):
    def plate(spikes):
        beside = ["Recording Name,day 21", "Sampling Frequency,12.5 kHz", "Threshold,6"] + [","] * len(spikes)
        rows = [(setting, *spike, 0.02) for setting, spike in zip(beside, spikes, strict=False)]
        footer = ",,,,\nWell Information,,,,\nWell,A1,A2,A3,B1,B2\nActive,TRUE,TRUE,TRUE,TRUE,TRUE"
        return table(tmp_path / "a.csv", "Investigator,,Time (s),Electrode,Amplitude(mV)", rows, footer)

    one_well = [(t, f"A1_{c}") for t, c in SPIKES]
    assert assert_whole(stimuli, plate(one_well)).channels == ["A1_9", "A1_11", "A1_100"]
    two_wells = plate([*one_well, (2.1, "A10_11")])
    refused("wells 'A1', 'A10'.*--counts A1_", stimuli, two_wells)
    for well in ("A1_", "A1", "a1"):
        assert_whole(stimuli, two_wells, counts=well)
    for other, options in (("B1", {"counts": "A1"}), ("A1", {"counts": "A10"})):
        sites = table(tmp_path / "b.csv", "time,electrode", [(1, "A1_12"), (2, f"{other}_11")])
        refused("are each a culture", sites, two_wells, **options)


@pytest.mark.parametrize("wells", [("A1", "A10"), (1, 10)])
def test_a_column_of_wells_keeps_cultures_apart(wells, stimuli, tmp_path):
    rows = [*((*spike, wells[0]) for spike in SPIKES), (2.1, 11, wells[1])]
    refused(f"--counts {wells[0]}_", stimuli, path := table(tmp_path / "a.csv", "time,channel,well", rows))
    assert_whole(stimuli, path, counts=f"{wells[0]}_")


def test_limits_apply_to_the_counts_and_not_to_the_spikes(stimuli, phy, tmp_path, monkeypatch):
    for module in ("table", "recordings.spikes"):
        monkeypatch.setattr(f"stimtrain.files.{module}.MAX_CELLS", 100)
    monkeypatch.setattr("stimtrain.files.grids._CHUNK_CELLS", 300)
    monkeypatch.setattr("stimtrain.files.recordings.spikes._BLOCK", 16)
    rows = [(round(1000 * t, 6), f"{well}_{c}") for t, c in SPIKES for well in ("A1", "A2", "A3", "A4")]
    plate = table(tmp_path / "a.csv", "time_ms,electrode", rows)
    assert_whole(stimuli, plate, counts="A2")
    refused("over 8 channels", stimuli, plate)
    assert_whole(stimuli, phy)


def test_trials_outside_the_recording_are_gaps_and_the_clocks_are_doubted(spikes, tmp_path, caplog):
    outlasting = table(tmp_path / "a.csv", "time,electrode,amplitude", [(0, 2, 1), *STIMULI, (20, 2, 1)])
    counts = read_recordings(outlasting, spikes, window=WINDOW).counts
    np.testing.assert_array_equal(counts, [[np.nan] * 3, *COUNTS, [np.nan] * 3])
    assert "2 trials before the first spike or after the last" in caplog.text and "clocks" in caplog.text


@pytest.mark.parametrize(
    ("title", "edges"),
    [
        ("state", (1, 0)),
        ("states", (3, -3)),
        ("state", ("HIGH", "LOW")),
        ("rising", (True, False)),
        ("event_type", ("Rising", "Falling")),
        ("event", ("stim_on", "stim_off")),
        ("event", ("pulseStart", "pulseEnd")),
    ],
)
def test_the_ends_of_pulses_are_not_stimuli(title, edges, spikes, tmp_path):
    rows = [(onset + 0.5 * k, k % 3, edge) for onset in ONSETS for k, edge in enumerate(edges)]
    for site in ("channel", "line"):
        refused(
            f"'{title}' says that some rows", table(tmp_path / "a.csv", f"time,{site},{title}", rows), spikes
        )


@pytest.mark.parametrize(("title", "edges"), [("value", (1, 0)), ("ttl", ("H", "L")), ("code", (5, 7))])
def test_edges_are_known_under_any_title_since_they_alternate(title, edges, spikes, tmp_path):
    rows = [(t + 0.5 * k, *rest, edge) for k, edge in enumerate(edges) for t, *rest in STIMULI]
    for kept in (rows, rows[1:]):
        refused(f"'{title}' alternates", table(tmp_path / "a.csv", f"time,site,uA,{title}", kept), spikes)
    by_site = [(*row, edges[row[1] == 2]) for row in STIMULI]
    assert_whole(table(tmp_path / "a.csv", f"time,site,uA,{title}", by_site), spikes)


@pytest.mark.parametrize("title", ["shank", "probe_id", "Tetrode"])
def test_units_of_one_number_on_two_shanks_stay_apart(title, stimuli, tmp_path):
    rows = [(t, *{9: (1, 0), 11: (2, 0), 100: (1, 1)}[c]) for t, c in SPIKES]
    read = assert_whole(stimuli, table(tmp_path / "a.csv", f"time,unit,{title}", rows))
    assert read.channels == ["0_1", "0_2", "1_1"]


def test_tables_lose_their_invalid_stimuli_and_their_noise(spikes, tmp_path):
    header, rows = "time,site,uA,is_valid", [(*row, "TRUE") for row in STIMULI]
    invalid = [(1.5, 2, 1, "FALSE"), (2.5, 7, 1, 0)]
    stimuli = table(tmp_path / "a.csv", header, rows + invalid)
    sorted_spikes = [*((*spike, "good") for spike in SPIKES), (1.1, 7, "Noise")]
    assert_whole(stimuli, table(tmp_path / "b.csv", "time,unit,quality", sorted_spikes))
    refused("no spikes", stimuli, table(tmp_path / "b.csv", "time,ch,unit,quality", [(1.1, 1, 7, "noise")]))
    refused("out of both files", stimuli, table(tmp_path / "b.csv", "ch1,ch2,ch3", COUNTS))
    refused("no valid rows", table(tmp_path / "a.csv", header, invalid), spikes)


def test_wells_may_be_written_with_a_hyphen(stimuli, tmp_path):
    rows = [*((t, f"A1-{c}") for t, c in SPIKES), (2.1, "A10-11")]
    refused("wells 'A1', 'A10'.*--counts A1_", stimuli, path := table(tmp_path / "a.csv", "time,ch", rows))
    for well in ("A1", "A1_", "a1-"):
        assert_whole(stimuli, path, counts=well)


def test_times_that_start_anew_in_each_segment(stimuli, spikes, tmp_path):
    def cut(name, header, rows):
        return table(tmp_path / name, f"{header},segment", [(t % 4, *rest, t // 4) for t, *rest in rows])

    refused("start anew in each 'segment'", cut("a.csv", "time,site,uA", STIMULI), spikes)
    refused("start anew in each 'segment'", stimuli, cut("b.csv", "time,channel", SPIKES))
    assert_whole(
        table(tmp_path / "c.csv", "time,site,uA,segment", [(*r, r[0] // 4) for r in STIMULI]), spikes
    )


def test_columns_that_cannot_be_meant_are_left_out(spikes, tmp_path, caplog):
    header = "trial_start,stim_onset,site,uA,reward_time,stim_id,state,temperature,freq"
    rows = [
        (t - 0.5, t, *rest, t + 0.4, k, ["awake", "asleep"][k % 2], k, k)
        for k, (t, *rest) in enumerate(STIMULI)
    ]
    assert_whole(table(tmp_path / "a.csv", header, rows), spikes)
    assert "ignored columns 'trial_start', 'reward_time'" in caplog.text


def test_a_unit_of_time_that_is_not_stated_is_not_guessed(stimuli, spikes, tmp_path):
    slow = [
        table(tmp_path / f"{k}.csv", header, [(round(1000 * row[0], 6), *row[1:]) for row in rows])
        for k, (header, rows) in enumerate([("time,site,uA", STIMULI), ("time,channel", SPIKES)])
    ]
    for pair in ((stimuli, slow[1]), (slow[0], spikes), slow):
        refused("state the unit of time", *pair)
    assert_whole(*slow, time_unit="ms")


@pytest.mark.parametrize(
    ("header", "rows", "cause"),
    [
        ("sample,channel", SPIKES, "counts samples"),
        ("frameno,channel", SPIKES, "'frameno' counts samples.*convert it to seconds"),
        ("time (samples),channel", SPIKES, "counts samples"),
        ("time,channel\nms,-", SPIKES, "row 2: column 'time' holds 'ms'"),
        ("time,source", SPIKES, "read as counts.*Give spike times"),
        ("time,channel", [*SPIKES[:3], ("x", 9), *SPIKES], "row 5: column 'time' holds 'x'"),
        ("time,channel", [(1.1, ""), *SPIKES], "row 2: column 'channel' has no value"),
        ("time (s),channel", [(t + 500, c) for t, c in SPIKES], "same clock"),
        ("trial,time,channel", [(int(t), t % 1, c) for t, c in SPIKES], "start anew in each 'trial'"),
        ("time,channel", [(1.1, k) for k in range(1025)], "over 1,024 channels"),
    ],
)
def test_bad_lists_of_spikes_are_refused(header, rows, cause, stimuli, tmp_path):
    refused(cause, stimuli, table(tmp_path / "a.csv", header, rows))


def test_bad_stimuli_and_windows_are_refused(stimuli, spikes, tmp_path):
    refused("need a counting window.*--window", stimuli, spikes, window=None)
    refused("at 1 and 2 s are closer than the window", stimuli, spikes, window=(10, 310))
    refused("a start and a later end", stimuli, spikes, window=(0.3, 0.1))
    refused("a start and a later end", stimuli, spikes, window=0.3)
    refused("a file of stimulus times, then", spikes)
    refused("no column of times", table(tmp_path / "a.csv", "stim_1,stim_2,stim_3", SENT), spikes)
    refused(
        "--site if the site is in 'target'",
        table(tmp_path / "a.csv", "time,target", enumerate(SITES)),
        spikes,
    )
    sham = table(tmp_path / "a.csv", "time,site", [(1, 2), (2, "NaN")])
    refused("row 3: column 'site' has no value", sham, spikes)
    plate = table(tmp_path / "a.csv", "time,well,electrode", [(1, "A1", 2), (2, "B1", 2)])
    refused("wells 'A1', 'B1'", plate, spikes)
    twice = table(tmp_path / "a.csv", "time,site,current", [(1, 2, 5), (1, 2, -5)])
    refused("row 3: 'current' has -5 here and 5", twice, spikes)


@pytest.fixture
def phy(tmp_path):
    (folder := tmp_path / "sorted").mkdir()
    times, clusters = np.array([*SPIKES, (1.1, 7)]).T
    np.save(folder / "spike_times.npy", (times * 2e4).round().astype(np.uint64)[:, None])
    np.save(folder / "spike_clusters.npy", clusters.astype(np.int32))
    (folder / "cluster_group.tsv").write_text("cluster_id\tgroup\n7\tnoise\n9\tgood\n11\tmua\n")
    (folder / "params.py").write_text("raise SystemExit\nsample_rate = 20000.  # Hz\n")
    return folder


def test_a_phy_folder_is_read_without_running_it_and_without_its_noise(stimuli, phy):
    assert assert_whole(stimuli, phy).channels == ["9", "11", "100"]
    (phy / "cluster_group.tsv").rename(phy / "cluster_groups.csv")
    assert_whole(stimuli, phy)


def test_bad_phy_folders_are_refused(stimuli, phy):
    refused("stimulus times before the sorted spikes", phy)
    refused("part of a phy folder", phy / "spike_times.npy", phy / "spike_clusters.npy")
    np.save(phy / "spike_clusters.npy", np.arange(3))
    refused("spike_clusters.npy 3", stimuli, phy)
    (phy / "params.py").write_text("sample_rate = 20 * 1000")
    refused("as a plain number", stimuli, phy)


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    pynwb = pytest.importorskip("pynwb")
    nwb = pynwb.NWBFile("a culture", "day 21", datetime(2024, 1, 1, tzinfo=UTC))
    for site in SITES:
        nwb.add_trial_column(f"stim_{site}", "microamperes")
    for onset, row in zip(ONSETS, SENT, strict=True):
        nwb.add_trial(onset, onset + 0.5, **{f"stim_{site}": x for site, x in zip(SITES, row, strict=True)})
    nwb.add_epoch(0.0, 20.0)
    for unit in UNITS[::-1]:
        nwb.add_unit(id=unit, spike_times=[t for t, c in SPIKES if c == unit], obs_intervals=[[0.0, 20.0]])
    with pynwb.NWBHDF5IO(path := tmp_path_factory.mktemp("nwb") / "a.nwb", "w") as file:
        file.write(nwb)
    return path


@pytest.fixture
def edited(session, tmp_path):
    """Open a copy of the session for writing."""
    import h5py

    (path := tmp_path / "b.nwb").write_bytes(session.read_bytes())
    return path, h5py.File(path, "r+")


def test_an_nwb_file_gives_both_or_only_the_spikes(session, stimuli):
    assert assert_whole(session).channels == ["9", "11", "100"]
    assert_whole(stimuli, session)
    refused("need a counting window", session, window=None)
    refused("only 'epochs', 'trials'", session, entry="pulses")


def test_a_unit_has_gaps_where_it_was_not_observed(edited):
    path, file = edited
    with file:
        file["units/obs_intervals"][0] = 2.0, 10.2  # of unit 100
    expected = COUNTS.astype(float)
    expected[[0, 9, 10, 11], 2] = np.nan
    np.testing.assert_array_equal(read_recordings(path, window=WINDOW).counts, expected)


def add_columns(table, **columns):
    table.update(columns)
    table.attrs["colnames"] = [*table.attrs["colnames"], *columns]


@pytest.fixture
def with_trials(edited):
    """Return the session with other trials, a row for each of STIMULI."""

    def write(**columns):
        path, file = edited
        with file:
            del file["intervals"]
            (trials := file.create_group("intervals/trials")).attrs["colnames"] = ["stop_time"]
            trials["stop_time"] = TIMES + 0.5
            add_columns(trials, **{"start_time": TIMES} | columns)
        return path

    return write


@pytest.mark.parametrize("title", ["stimOn_times", "stim_on_time", "laser_on", "onset_stim", "t_laser"])
def test_another_column_of_times_could_be_the_onset(title, with_trials):
    path = with_trials(start_time=TIMES - 0.7, site=SITE, amplitude=AMPLITUDE, **{title: TIMES})
    refused(f"--onset if the onset is in 'start_time', '{title}'", path)
    assert_whole(path, onset=title)


def test_an_onset_may_count_from_the_start_of_its_trial(with_trials):
    photostim = {"photostim_onset": 0.5 + 0 * TIMES, "photostim_power": AMPLITUDE, "stim_present": TIMES > 0}
    path = with_trials(start_time=TIMES - 0.5, site=SITE, **photostim)
    refused("--onset .*'photostim_onset'.*--amplitude .*'photostim_power'", path)
    refused(
        r"--onset start_time\+photostim_onset", path, onset="photostim_onset", amplitude="photostim_power"
    )
    assert_whole(path, onset="start_time+photostim_onset", amplitude="photostim_power")


def test_unknown_columns_are_no_electrodes(with_trials):
    power = TIMES % 3
    path = with_trials(opto_power=power, sound_freq=TIMES % 2, airpuff=TIMES % 2)
    refused("'airpuff'.*--stimulation", path)
    for options in ({"amplitude": "opto_power"}, {"stimulation": "opto_power"}):
        read = read_recordings(path, window=WINDOW, **options)
        np.testing.assert_array_equal(read.stimulation, ONSETS[:, None] % 3)


def test_the_columns_of_sites_and_amplitudes_can_be_named(with_trials):
    path = with_trials(
        contact_negative=SITE, estim_current=AMPLITUDE.astype("S"), polarity=[b"bipolar"] * len(SITE)
    )
    refused("--site .*'contact_negative'.*--amplitude .*'estim_current'", path)
    refused("--amplitude", path, stimulation="contact_negative")
    refused("has no column 'contact'", path, site="contact")
    assert_whole(path, site="contact_negative", amplitude="estim_current")
    read = read_recordings(path, window=WINDOW, site="contact_negative", amplitude="none")
    np.testing.assert_array_equal(read.stimulation, SENT > 0)


def test_trials_that_are_not_valid_are_left_out(with_trials, caplog):
    read = read_recordings(with_trials(site=SITE, amplitude=AMPLITUDE, is_valid=TIMES != 2), window=WINDOW)
    np.testing.assert_array_equal(read.counts, COUNTS[ONSETS != 2])
    assert "whose is_valid is false" in caplog.text


def test_invalid_times_are_gaps_whichever_file_has_them(edited, stimuli, spikes):
    path, file = edited
    with file:
        file.update(
            {"intervals/invalid_times/start_time": [3.3], "intervals/invalid_times/stop_time": [5.01]}
        )
    expected = np.where(np.isin(ONSETS, [3, 4])[:, None], np.nan, COUNTS)
    for paths in ([path], [stimuli, path], [path, spikes]):
        np.testing.assert_array_equal(read_recordings(*paths, window=WINDOW).counts, expected)


def test_units_keep_their_names_and_those_of_noise_are_left_out(edited):
    path, file = edited
    with file:
        add_columns(file["units"], unit_name=[b"c", b"b", b"a"], quality=[b"good", b"Noise", b"mua"])
    read = read_recordings(path, window=WINDOW)
    assert read.channels == ["a", "c"]
    np.testing.assert_array_equal(read.counts, COUNTS[:, [0, 2]])


def test_a_unit_that_was_never_observed_is_all_gaps(edited):
    path, file = edited
    with file:
        file["units/obs_intervals_index"][0] = 0  # of unit 100
    np.testing.assert_array_equal(read_recordings(path, window=WINDOW).counts, COUNTS * [1, 1, np.nan])


def test_imaging_is_not_sent_to_a_spike_sorter(edited, stimuli, tmp_path):
    path, file = edited
    with file:
        del file["units"]
        file.create_group("general/optophysiology")
    (tmp_path / "suite2p" / "plane0").mkdir(parents=True)
    for responses in (path, tmp_path / "suite2p"):
        refused("give an array 'dff'", stimuli, responses)


@pytest.mark.parametrize("cause", ["is a link", "another file", "too large", "no table of units"])
def test_an_nwb_file_is_not_trusted(cause, edited, session):
    import h5py

    path, file = edited
    with file:
        del file[name := "units/spike_times"], file[f"{name}_index"]
        file[f"{name}_index"] = [8, 8, 10**11 if cause == "too large" else 8]
        if cause == "is a link":
            file[name] = h5py.ExternalLink(str(session), name)
        elif cause == "another file":
            file.create_dataset(name, (8,), float, external=[(str(session), 0, 64)])
        elif cause == "too large":
            file.create_dataset(name, (10**11,), float, chunks=(1000,))
    refused(cause, path)


def test_a_damaged_type_of_text_is_refused_before_hdf5_crashes_on_it(session, tmp_path):
    text = b"\x19\x01\x01\x00\x10\x00\x00\x00"  # of any length, in UTF-8
    (tmp_path / "a.nwb").write_bytes(session.read_bytes().replace(text, b"\x19\x07" + text[2:]))
    refused("damaged", tmp_path / "a.nwb")
