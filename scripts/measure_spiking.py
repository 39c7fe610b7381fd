"""Compare the spiking tissue's recordings with the rate model, and time a cycle."""

import time

import numpy as np
import torch

from stimtrain.model.network import Network
from stimtrain.model.plasticity import clip_signs
from stimtrain.tasks.association import Association
from stimtrain.tasks.digits import digits
from stimtrain.tissue.spiking import SpikingTissue

REPEATS = 64
BANDS = {"below 0.001": (0, 0.001), "0.001 to 0.01": (0.001, 0.01), "above 0.01": (0.01, 1)}


def fitted(task: Association, naive: Network) -> Network:
    """Weights as strong as trained ones, found by gradient descent, which is quicker than by stimulation."""
    weights, objective = naive.weights.clone().requires_grad_(), task.objective()
    optimizer = torch.optim.Adam([weights], lr=0.004)
    for _ in range(400):
        optimizer.zero_grad()
        objective(weights).backward()
        optimizer.step()
        weights.data = clip_signs(weights.data * naive.mask, naive.signs).clamp(-0.25, 0.25)
    return Network(weights.detach(), naive.mask, naive.signs)


def main() -> None:
    torch.set_num_threads(1)
    task = digits()
    naive = task.naive_network(0)
    probes = np.random.default_rng(0).uniform(-0.1, 0.2, (9, task.n_neurons))
    stimuli = np.concatenate([task.inputs.numpy(), probes])
    print("| Weights | Stimuli | Model rate | Noise | Mean bias | Largest bias |\n" + "|---" * 6 + "|")
    for name, network in (("naive", naive), ("fitted", fitted(task, naive))):
        tissue = SpikingTissue(network, task.physics.rule)
        exact = network(torch.as_tensor(stimuli)).numpy()
        errors = tissue.probe(np.tile(stimuli, (REPEATS, 1))).reshape(REPEATS, *exact.shape) - exact
        for kind, rows in (("digit inputs", slice(4)), ("random", slice(4, None))):
            for band, (low, high) in BANDS.items():
                chosen = errors[:, rows][:, (low <= exact[rows]) & (exact[rows] < high)]
                if chosen.size:
                    bias, noise = chosen.mean(0), np.sqrt(chosen.var(0, ddof=1).mean())
                    figures = f"{noise:.4f} | {bias.mean():+.5f} | {np.abs(bias).max():.4f}"
                    print(f"| {name} | {kind} | {band} | {figures} |")
    seconds = []
    for stimulus in probes:
        start = time.process_time()
        tissue.stimulate(stimulus)
        tissue.probe(stimuli)
        seconds.append(time.process_time() - start)
    print(f"\nA cycle with {len(stimuli)} probes takes {np.median(seconds):.2f} s of one core.")


if __name__ == "__main__":
    main()
