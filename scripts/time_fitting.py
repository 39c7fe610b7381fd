"""Measure how reading grows with the spikes, and how long a large fit takes, for docs/how-to/fit.md."""

import argparse
import logging
import tempfile
import time
import tracemalloc
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import torch

import stimtrain

WINDOW = (0.01, 0.31)


def write_session(folder: Path, n_spikes: int) -> dict[str, list[Path]]:
    """Write one session of 1,000 trials and 64 channels in three formats, and return the files of each."""
    import pynwb

    rng, stimuli = np.random.default_rng(0), folder / "stimuli.csv"
    times, channels = np.sort(rng.uniform(0, 1000, n_spikes)), rng.integers(0, 64, n_spikes)
    stimuli.write_text("time (s),electrode\n" + "".join(f"{k},{k % 8}\n" for k in range(1000)))
    np.savetxt(folder / "spikes.csv", np.c_[times, channels], "%.5f,%d", header="time (s),channel")
    np.save(folder / "spike_times.npy", (2e4 * times).astype(np.uint64))
    np.save(folder / "spike_clusters.npy", channels)
    (folder / "params.py").write_text("sample_rate = 20000.0\n")
    nwb = pynwb.NWBFile("made up", "timing", datetime.now(UTC))
    for channel in range(64):
        nwb.add_unit(spike_times=times[channels == channel])
    with pynwb.NWBHDF5IO(folder / "spikes.nwb", "w") as file:
        file.write(nwb)
    return {
        "CSV": [stimuli, folder / "spikes.csv"],
        "phy": [stimuli, folder],
        "NWB": [stimuli, folder / "spikes.nwb"],
    }


def time_reading(folder: Path) -> None:
    read = stimtrain.read_recordings  # imported before the clock starts
    print("| Format | Spikes | CPU (s) | Peak memory (MB) |\n|---|---|---|---|")
    for n_spikes in (50_000, 500_000):
        for name, paths in write_session(folder, n_spikes).items():
            started = time.process_time()
            read(*paths, window=WINDOW)
            seconds = time.process_time() - started
            tracemalloc.start()  # which slows Python down, so the file is read again
            read(*paths, window=WINDOW)
            print(
                f"| {name} | {n_spikes:,} | {seconds:.3f} | {tracemalloc.get_traced_memory()[1] / 1e6:.0f} |"
            )
            tracemalloc.stop()


def time_fit(page: Path, channels: int, trials: int, electrodes: int) -> None:
    """Fit Poisson counts of a sparse network, under stimuli that are all different, and write the page."""
    rng = np.random.default_rng(0)
    stimulation = (rng.random((trials, electrodes)) < 0.2).astype(float)
    reach = 0.3 * (rng.random((electrodes, channels)) < 2 / electrodes)
    weights = rng.normal(0, 0.15, (channels, channels)) * (rng.random((channels, channels)) < 10 / channels)
    rates = np.zeros((trials, channels))
    for _ in range(20):
        drive = (rates @ weights + stimulation @ reach + 0.01).clip(0)
        rates = drive / (1 + drive)
    counts = rng.poisson(60 * rates)
    logging.getLogger("stimtrain").setLevel(logging.INFO)
    started = time.process_time()
    print(stimtrain.fit_recordings(stimulation, counts, 0.3, report=page))
    print(f"{channels:,} channels by {trials:,} trials: {time.process_time() - started:.0f} s of CPU")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["reading", "fit"])
    parser.add_argument("--channels", type=int, default=1000)
    parser.add_argument("--trials", type=int, default=400)
    parser.add_argument("--electrodes", type=int, default=32)
    parser.add_argument("--to", type=Path, help="keep the fit's page there")
    options = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        if options.what == "reading":
            time_reading(Path(scratch))
        else:
            time_fit(
                options.to or Path(scratch, "fit.html"), options.channels, options.trials, options.electrodes
            )


if __name__ == "__main__":
    main()
