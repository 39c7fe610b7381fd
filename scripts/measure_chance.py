"""Train on labels that no feature predicts, and count the successes and the intervals that hold chance."""

import argparse
import logging

import numpy as np
import torch

import stimtrain

KINDS = ("balanced", "95 to 5", "repeated rows", "an id")
ROWS, NEURONS, CYCLES = 200, 40, 250  # enough to learn in, as --signal shows


def noise(kind: str, seed: int, signal: float) -> stimtrain.Classification:
    """Return a task on two features of noise, in a table of that `kind`. `signal` sets its classes apart."""
    rng = np.random.default_rng(seed)
    labels = np.arange(ROWS) >= ROWS * (0.95 if kind == "95 to 5" else 0.5)
    features = rng.normal(size=(ROWS, 2)) + signal * labels[:, None]
    if kind == "repeated rows":
        features, labels = features[::4].repeat(4, 0), labels[::4].repeat(4)
    options = {"n_neurons": NEURONS, "split_seed": seed}
    if kind == "an id":  # which gives the label away, and must be refused
        order = rng.permutation(ROWS)
        features, labels = features[order], labels[order]
        try:
            return stimtrain.Classification(np.c_[features, 1000 + order], labels, **options)
        except stimtrain.InputError as error:
            if "looks like an id" not in str(error):
                raise
    return stimtrain.Classification(features, labels, **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40, help="the kinds of table take turns")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--signal", type=float, default=0, help="at 6, runs should succeed: a control")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    successes = covered = 0
    for run in range(arguments.runs):
        kind, seed = KINDS[run % len(KINDS)], arguments.first_seed + run
        task = noise(kind, seed, arguments.signal)
        tissue = stimtrain.RateTissue(task.naive_network(seed), task.physics.rule, seed=seed)
        result = stimtrain.train(task, tissue, cycles=CYCLES, seed=seed, report=False)
        accuracy, held_out, low, high = (
            result.metrics[name]
            for name in ("accuracy", "test_accuracy", "test_accuracy_low", "test_accuracy_high")
        )
        successes, covered = successes + result.success, covered + (low <= 0.5 <= high)
        print(
            f"seed {seed}, {kind}: success {result.success} after {result.cycles} cycles, accuracy "
            f"{accuracy:.2f}, held out {held_out:.2f} ({low:.2f} to {high:.2f})",
            flush=True,
        )
    print(f"{successes} successes; chance lies within {covered} of {arguments.runs} held-out intervals")


if __name__ == "__main__":
    main()
