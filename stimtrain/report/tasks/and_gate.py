"""The AND gate, beside the gradient descent that no plasticity rule constrains."""

import numpy as np
import torch

from stimtrain.report.drawing.markup import HALF, Html
from stimtrain.report.drawing.style import INK, PURPLE, RATE, SOFT, color
from stimtrain.report.run.replay import Replay
from stimtrain.report.run.timeline import cost_chart, timeline
from stimtrain.tasks.and_gate import gradient_descent

DESCENT = "gradient descent"


def channels(replay: Replay) -> list[int]:
    """The two inputs, the inhibitory neuron and the output. Format 1 always had them in this order."""
    return [*replay.task.get("input_neurons", range(3)), *replay.task["output_neurons"]]


def descent(replay: Replay) -> np.ndarray:
    """[cycles + 1, 4, 4], from the same start and with a first step as large as the run's."""
    snapshots = replay.run.snapshots.astype(float)
    steps = np.linalg.norm(np.diff(snapshots, axis=0), axis=(1, 2)) / np.diff(replay.run.snapshot_cycles)
    if not (steps > 0).any():
        return snapshots[:1]
    order = channels(replay)
    path = gradient_descent(snapshots[0][order][:, order], float(steps[steps > 0][0]), replay.n_cycles)
    return path[:, np.argsort(order)][:, :, np.argsort(order)]


def squared_error(replay: Replay, weights: np.ndarray) -> np.ndarray:
    """The task's cost for each of `weights` [steps, 4, 4]. The circuit is feed-forward."""
    task, phi = replay.task, replay.run.activation
    onto_output = torch.tensor(weights[:, task["output_neurons"][0]])
    outputs = phi(onto_output @ phi(torch.tensor(task["inputs"], dtype=onto_output.dtype)).T).numpy()
    return np.square(outputs - task["targets"]).mean(1)


def learning(replay: Replay) -> list[Html]:
    run, task, free = replay.run, replay.task, descent(replay)
    steps, (first, second, inhibitory, output) = np.arange(len(free)), channels(replay)

    responses = timeline(replay, f"rate of the output ({RATE})", HALF)
    assert run.responses is not None
    for case, (stimulus, target) in enumerate(zip(task["inputs"], task["targets"], strict=True)):
        label = f"{stimulus[first]:g} AND {stimulus[second]:g} = {target:g}"
        responses.line(np.arange(len(run.responses)), run.responses[:, case, 0], color(case), label)
    responses.level(1)

    costs = cost_chart(replay)
    costs.line(steps, squared_error(replay, free), PURPLE, DESCENT, dashed=True)

    synapses = timeline(replay, "weight (dimensionless)", HALF)
    for sender in (first, second, inhibitory):
        label = f"from channel {sender} (ends at {replay.weights[output, sender]:.2f})"
        synapses.line(run.snapshot_cycles, run.snapshots[:, output, sender], color(sender), label)
        synapses.line(steps, free[:, output, sender], color(sender), dashed=True, linewidth=1.2)
    synapses.name(DESCENT, INK, "dashed")

    controls = timeline(replay, f"stimulation ({RATE})", HALF)
    # Ever thinner, so that curves which coincide at a limit all show.
    for neuron, values in enumerate(run.stimulation.T):
        controls.line(
            np.arange(1, len(values) + 1),
            values,
            color(neuron),
            f"channel {neuron}",
            linewidth=2.8 - 0.65 * neuron,
        )
    for limit in run.stimulation_range:
        controls.level(limit, "range", SOFT)

    return [
        responses.card(
            "The truth table as it emerges",
            "The output for each pair of inputs. Only 1 AND 1 should rise to 1; the others should end at 0.",
        ),
        costs.card(
            "Cost",
            "The mean squared error over the four cases. Gradient descent sets the weights directly, "
            "with a first step as large as the first cycle's.",
        ),
        synapses.card(
            "Weights",
            "The three synapses onto the output, under stimulation and under gradient descent. The "
            "smallest exact solution is 1, 1 and -1.",
        ),
        controls.card(
            "The protocol",
            f"What each neuron received in each cycle of {run.cycle_seconds:g} s. Channel {inhibitory} is "
            f"inhibitory and channel {output} is the output.",
        ),
    ]
