"""Score fit_recordings on ten cultures of rat cortex, and print the table in docs/how-to/fit.md.

The recordings are from Isomura, Kotani, Jimbo and Friston, Nature Communications 14:4547 (2023). Download
response_data_bic.mat and response_data_mix50.mat from the folder invitro/ of
github.com/takuyaisomura/reverse_engineering (commit a3c7e78, GPL-3.0).
"""

import argparse
import time
from pathlib import Path

import numpy as np

import stimtrain
from stimtrain.estimation.recordings.trials import Recordings
from stimtrain.estimation.recordings.validation import fit_ridge, noise_ceiling, r_squared

CULTURES = {"bic": 6, "mix50": 4}
BLOCKS, BLOCK = 10, 256  # every block has the same stimuli in the same order
HOLD_OUT_EVERY = 5
COLUMNS = ("Model", "Ridge", "Ridge, mixed stimuli only", "Noise ceiling", "Fano factor")


def read_culture(folder: Path, condition: str, number: int) -> Recordings:
    entry = f"data_{condition}{{{number}}}"
    path = folder / f"response_data_{condition}.mat"
    return stimtrain.read_recordings(
        path, stimulation=f"{entry}.o", counts=f"{entry}.r", trials=slice(BLOCKS * BLOCK)
    )


def score(recordings: Recordings, seed: int) -> list[float]:
    """Return the `COLUMNS`. Every fifth stimulus that is neither all on nor all off is kept from all fits."""
    stimulation, counts = recordings.stimulation, recordings.counts
    is_mixed = np.ptp(stimulation, axis=1) > 0
    place = np.arange(len(stimulation)) % BLOCK
    is_held_out = np.isin(place, np.flatnonzero(is_mixed[:BLOCK])[::HOLD_OUT_EVERY])
    fit = stimtrain.fit_recordings(stimulation[~is_held_out], counts[~is_held_out], seed=seed)
    means = counts.reshape(BLOCKS, BLOCK, -1).mean(0)
    training = [chosen[:BLOCK] for chosen in (~is_held_out, ~is_held_out & is_mixed)]
    ridges = [fit_ridge(stimulation[:BLOCK][rows], means[rows], penalty=1) for rows in training]
    wanted = counts[is_held_out]
    scores = [r_squared(wanted, predict(stimulation[is_held_out])) for predict in (fit.predict, *ridges)]
    return [*scores, noise_ceiling(recordings.patterns(is_held_out), wanted), fit.fano_factor]


def print_row(name: str, values: list[float]) -> None:
    print(f"| {name} | {' | '.join(f'{value:z.2f}' for value in values)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the two downloaded files are")
    parser.add_argument("--seed", type=int, default=0, help="draws the folds inside the training trials")
    options = parser.parse_args()
    names = [(condition, k + 1) for condition, size in CULTURES.items() for k in range(size)]
    try:
        cultures = {f"{name} {k}": read_culture(options.folder, name, k) for name, k in names}
    except stimtrain.InputError as error:
        parser.exit(1, f"{error}\n")
    print(f"| Culture | {' | '.join(COLUMNS)} |\n|---|{'---|' * len(COLUMNS)}")
    rows = []
    for name, recordings in cultures.items():
        rows.append(score(recordings, options.seed))
        print_row(name, rows[-1])
    print_row("Median", np.median(rows, axis=0).tolist())
    print(f"\n{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
