"""With `device=cuda`, no computation meets a tensor that was left on the CPU."""

import copy

import numpy as np
import pytest
import torch
from fake_gpu import fake_gpu, is_on_gpu
from harness import MATURE, command

from stimtrain import Noise, RateTissue, digits
from stimtrain.tissue.culture import Culture

BRIEF = "controller.steps=2 controller.review_steps=1 controller.segments=2"
TWIN = "tissue=mature tissue.hidden=4 estimator=twin"
TISSUES = {
    "rate": (RateTissue, {}),
    "culture": (Culture, {}),
    "mature": (Culture, MATURE),
    "mature array": (Culture, MATURE | {"n_electrodes": 8}),
}


@pytest.mark.parametrize(
    ("call", "is_stray"),
    [
        (lambda cpu, gpu: (2 * gpu).sum(0, keepdim=True) + cpu, True),
        (lambda cpu, gpu: gpu.new_zeros(3) * torch.ones(3), True),
        (lambda cpu, gpu: cpu[gpu > 0], True),
        (lambda cpu, gpu: gpu.detach().numpy(), True),
        (lambda cpu, gpu: np.asarray(gpu), True),
        (lambda cpu, gpu: (cpu.to(gpu) + gpu, cpu.numpy()), False),
        (lambda cpu, gpu: gpu[cpu > 0] * cpu.sum() + torch.ones(3, device=gpu.device), False),
        (lambda cpu, gpu: copy.deepcopy(gpu) + gpu, False),
        (lambda cpu, gpu: (gpu.cpu() + cpu).numpy(), False),
    ],
)
def test_the_stand_in_notes_what_a_gpu_refuses(call, is_stray):
    with fake_gpu() as strays:
        call(torch.ones(3), torch.ones(3).to("cuda"))
    assert bool(strays) == is_stray


@pytest.mark.parametrize("name", TISSUES)
def test_a_simulator_stays_on_its_network_s_device_and_answers_as_on_the_cpu(name):
    task, (kind, traits) = digits(40), TISSUES[name]
    noise = Noise(recording=0.001, stimulation=0.001, synaptic=1e-4, missing=True)

    def answers(device):
        network = task.naive_network(100).to(device)
        tissue = kind(network, task.physics.rule, mismatch=0.1, noise=noise, seed=100, **traits)
        sent = np.random.default_rng(100).uniform(-0.1, 0.2, (3, tissue.n_electrodes)).clip(0)
        tissue.load_state_dict(tissue.state_dict())
        found = [tissue.probe(sent), tissue.stimulate(sent[0]), tissue.true_weights()]
        assert is_on_gpu(tissue.state_dict()["weights"]) == (device == "cuda")
        return found + ([tissue.true_responses(sent, after=sent[0])] if kind is Culture else [])

    with fake_gpu() as strays:
        on_gpu = answers("cuda")
    assert not strays
    for found, expected in zip(on_gpu, answers("cpu"), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        BRIEF,
        "controller=greedy estimator=paper electrodes=groups",
        "controller=paper learn_rule=true",
        f"{TWIN} {BRIEF}",
        f"{TWIN} controller=random electrodes=mea electrodes.count=8 noise.missing=true",
    ],
)
def test_a_run_stays_on_the_gpu(keys, tmp_path):
    (file := tmp_path / "pairs.csv").write_text("in0,in1,out0,out1\n1,0,1,0\n0,1,0,1\n")
    words = f"""task=association task.file={file} task.copies=1 n_neurons=10 cycles=2 seed=100
        +task.physics.connection_probability=[1,1] device=cuda
        stop_when_learned=false report=false hydra.run.dir={tmp_path / "run"} {keys}"""
    with fake_gpu() as strays:
        status = command(*words.split())
    assert (status, sorted(strays)) == (0, [])
