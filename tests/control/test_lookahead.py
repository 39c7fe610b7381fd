import numpy as np
import pytest
import torch
from stimtrain.tasks.joint import Joint

from stimtrain import Association, Electrodes, RateTissue, Ring, digits, train
from stimtrain.control.lookahead import Lookahead
from stimtrain.errors import InputError
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.tissue.electrodes import groups

pytestmark = pytest.mark.slow


class Rig:
    """Offers nothing but the protocol, and keeps what it was sent."""

    def __init__(self, tissue):
        self.n_neurons, self._tissue = tissue.n_neurons, tissue
        self.stimuli, self.probes = [], [[]]

    def probe(self, stimulation):
        self.probes[-1].extend(stimulation)
        return self._tissue.probe(stimulation)

    def stimulate(self, stimulation):
        self.stimuli.append(stimulation)
        self.probes.append([])
        return self._tissue.stimulate(stimulation)


def two_pairs(inputs=((1, 0), (0, 1))):
    return Association(inputs, [[1, 0], [0, 1]], n_neurons=70, copies=6)


def tissue_for(task, rule=None):
    return RateTissue(task.naive_network(seed=21), rule or task.physics.rule)


def quick(**options):
    return Lookahead(**{"horizon": 120, "steps": 200, "segments": 12, "search_rounds": 2} | options)


def assessment(task, tissue):
    return task.assess(torch.as_tensor(tissue.true_weights()))


@pytest.mark.parametrize(("make_task", "most_cycles"), [(digits, 350), (Ring, 80)])
def test_the_papers_tasks_are_learned_through_the_protocol_alone(make_task, most_cycles):
    task = make_task()
    rig = Rig(tissue := tissue_for(task))
    train(task, rig, cycles=most_cycles)
    assert assessment(task, tissue).learned
    assert np.abs(rig.stimuli).max() <= task.physics.stimulation_range[1]
    assert len(rig.probes[0]) <= 3 * task.n_neurons
    assert np.mean([len(probes) for probes in rig.probes[1:]]) <= 14


def test_a_plan_that_runs_out_is_followed_by_another():
    task = two_pairs()
    result = train(task, tissue_for(task), controller=quick(horizon=35, search_rounds=0), cycles=400)
    assert result.success
    assert result.cycles > 35


def test_near_its_end_a_plan_that_no_longer_works_is_revised_though_its_loss_has_not_risen():
    class Watching(Rig):
        def stimulate(self, stimulation):
            task.is_learned = lambda weights: False
            revised[controller.diagnostics()["control/planned_cycles"]] = bool(controller.inner_objective())
            return super().stimulate(stimulation)

    task, controller, revised = two_pairs(), quick(horizon=100, search_rounds=0, segments=40), {}
    train(task, Watching(tissue_for(task)), controller=controller, cycles=100)
    reviews = range(2, 100, 3)
    assert all(revised[left] for left in reviews if left < 25)
    assert not all(revised[left] for left in reviews if 25 < left < 50)


def test_stimuli_and_probes_obey_shared_on_off_electrodes():
    task = two_pairs()
    electrodes = Electrodes(70, (-0.2, 0.2), reach=groups(70), positive_only=True, levels=2)
    rig = Rig(tissue := tissue_for(task))
    train(task, rig, controller=quick(), electrodes=electrodes, cycles=200)
    probes = [
        probe for batch in rig.probes for probe in batch if not (probe == task.inputs.numpy()).all(1).any()
    ]
    sent = np.array(rig.stimuli + probes)
    assert set(np.unique(sent)) == {0.0, 0.2}
    assert (sent[:, ::2] == sent[:, 1::2]).all()
    assert assessment(task, tissue).metrics["margin"] > 0


def test_it_plans_through_a_rule_that_has_no_fast_path():
    class Saturating(PlasticityRule):
        def forward(self, weights, post, pre, signs):
            return signs * torch.tanh(5 * (post - 0.08)) * pre / 5 - 0.1 * weights**3

    task, rule = two_pairs(), Saturating()
    assert train(task, tissue_for(task, rule), controller=quick(segments=6), rule=rule, cycles=400).success


def test_upkeep_holds_a_task_that_rest_would_lose():
    task, learned = two_pairs(), {}
    for stimulated in (True, False):
        tissue = tissue_for(task)
        train(task, tissue, controller=quick(), upkeep=250, upkeep_stimulation=stimulated)
        learned[stimulated] = assessment(task, tissue).learned
    assert learned == {True: True, False: False}


def test_a_second_task_is_learned_while_the_first_is_kept():
    first, second = two_pairs([[1, 0, 0, 0], [0, 1, 0, 0]]), two_pairs([[0, 0, 0, 1], [0, 0, 1, 0]])
    tissue = tissue_for(first)
    assert train(first, tissue, controller=quick()).success
    train(Joint(second, first), tissue, controller=quick(), cycles=500)
    assert assessment(second, tissue).learned
    assert assessment(first, tissue).learned


def test_a_network_without_synapses_is_stimulated_safely_and_reported_as_not_learned():
    task, nothing = two_pairs(), torch.zeros(70, 70, dtype=torch.float64)
    rig = Rig(RateTissue(Network(nothing, nothing, task.signs()), task.physics.rule))
    assert not train(task, rig, controller=quick(steps=10), cycles=5).success
    assert np.abs(rig.stimuli).max() <= 0.2


def test_bad_settings_are_all_named():
    with pytest.raises(InputError, match=r"(?s)controller\.segments.*controller\.step_size"):
        Lookahead(segments=0, step_size=float("nan"))
