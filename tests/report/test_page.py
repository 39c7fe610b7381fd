import copy
import shutil

import matplotlib
import numpy as np
import pytest

from stimtrain.errors import TissueError
from stimtrain.report.page import run_page, write_run_report
from stimtrain.runs.stored_run import load_run
from stimtrain.tasks.and_gate import AndGate
from stimtrain.tasks.association import Association
from stimtrain.tasks.base import Assessment, Task
from stimtrain.tasks.digits import digits
from stimtrain.tasks.ring import Ring
from stimtrain.tasks.structure import Structure

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
NAMES = ["<b id=x>&", r"$\frac{$", "_猫"]


class Weaken(Task):
    name = "<marquee>weaken"

    def cost(self, weights):
        return weights.square().sum()

    def assess(self, weights):
        return Assessment(False, {"<blink>size": float(weights.norm())})


class Rig:
    """Shows no weights, and stops answering after a number of calls."""

    def __init__(self, tissue, calls=1000):
        self.n_neurons, self._tissue, self._calls = tissue.n_neurons, tissue, calls

    def probe(self, stimulation):
        self._calls -= 1
        if self._calls < 0:
            raise OSError("<amplifier> is off")
        return self._tissue.probe(stimulation)

    def stimulate(self, stimulation):
        return self._tissue.stimulate(stimulation)


@pytest.fixture
def redraw(read_page, tmp_path):
    def draw(run, **changes):
        vars(run := copy.copy(run)).update(changes)
        (tmp_path / "page.html").write_text(run_page(run), encoding="utf-8")
        return read_page(tmp_path / "page.html")

    return draw


@pytest.fixture(scope="module")
def digits_page(digits_run, read_page):
    return read_page(write_run_report(digits_run))


def test_digits_open_with_the_verdict_and_have_every_analysis(digits_page):
    titles = digits_page.within("h3")
    assert digits_page.within("title") == ["digits: not learned after 6 cycles"]
    assert titles[:3] == ["The digits as they emerge", "Cost", "The protocol"]
    assert set(titles) >= {
        *("Output traces", "Inside the controller", "Sizes of the synapses", "Relaxation time"),
        *("Outside the subspace", "Active neurons", "Separating neurons", "Memory of the start"),
    }
    assert len(digits_page.within("figcaption")) == len(titles)


def test_every_figure_names_its_source(digits_page):
    sources = digits_page.sources()
    assert [title for title in digits_page.within("h3") if title not in sources] == [
        "How this run was set up"
    ]
    assert (sources["Cost"], sources["Rates under stimulation"]) == ("simulated", "recorded")


def test_the_page_needs_no_other_file(digits_page):
    links = [link for name in ("src", "href", "xlink:href") for link in digits_page.attributes(name)]
    assert links
    assert all(link.startswith(("data:", "#")) for link in links)


def test_the_pictures_are_the_stored_responses(digits_run, redraw):
    run = load_run(digits_run)
    responses = run.responses.copy()
    responses[-1] = 0.05 * run.task["lit"]
    page = redraw(run, responses=responses)
    final, target = (page.pictures(description)[-1] for description in ("output at cycle 6", "target"))
    three = [[1, 1, 1], [0, 0, 1], [1, 1, 1], [0, 0, 1], [1, 1, 1]]
    zoom = len(final) // 5
    assert (final[::zoom, ::zoom, 0] < 100).tolist() == (target[::zoom, ::zoom, 0] < 100).tolist() == three


def test_a_copy_redraws_the_same_whatever_the_callers_style(digits_run, digits_page, tmp_path):
    copy = shutil.copytree(digits_run, tmp_path / "copy", ignore=shutil.ignore_patterns("*.html", "*.pt"))
    with matplotlib.rc_context({"text.usetex": True, "svg.image_inline": False}):
        assert write_run_report(copy).read_bytes() == (digits_run / "report.html").read_bytes()
        assert matplotlib.rcParams["text.usetex"]


@pytest.mark.parametrize("cycles", [0, 3])
@pytest.mark.parametrize(
    ("task", "first"),
    [
        (Association([[1]], [[1]], n_neurons=16), "The outputs as they emerge"),
        (Ring(20), "The ring as it emerges"),
        (Structure(0.05 * np.eye(3, k=-1)), "The structure as it emerges"),
        (AndGate(), "The truth table as it emerges"),
        (Weaken(5), "Cost"),
    ],
)
def test_every_kind_of_task_is_drawn(store_run, read_page, tmp_path, task, first, cycles):
    page = read_page(write_run_report(store_run(tmp_path, task, cycles)))
    assert page.within("h3")[0] == first
    assert f"after {cycles} cycles" in page.within("title")[0]


@pytest.mark.parametrize(
    ("task", "names"),
    [
        (Association(np.eye(3), np.eye(3, 7), names=NAMES, copies=1, n_neurons=20), NAMES),
        (Structure(0.05 * np.eye(3, k=-1), names=NAMES), NAMES[1:]),
        (Weaken(5), ["<marquee>weaken", "<blink>size"]),
    ],
)
def test_names_stay_text(store_run, read_page, tmp_path, task, names):
    page = read_page(write_run_report(store_run(tmp_path, task, 1)))
    assert all(name in page.text for name in names)
    assert "x" not in page.attributes("id")
    assert not {"marquee", "blink"} & {tag for tag, _ in page.elements}


def test_many_patterns_without_a_shape_are_all_drawn(store_run, read_page, tmp_path):
    task = Association(np.eye(14), np.eye(14, 17), copies=1, n_neurons=40)
    page = read_page(write_run_report(store_run(tmp_path, task, 1)))
    assert "pair 14" in page.within("td")
    assert (page.pictures("output at cycle 1")[0][..., 3] > 0).mean() == pytest.approx(17 / 20)


def test_the_ring_says_whether_it_holds_a_bump(store_run, redraw, tmp_path):
    task = Ring()
    run = load_run(store_run(tmp_path / "run", task, 1))
    titles = redraw(run).within("h3")
    assert {"No attractor formed", "Fourier modes of the inhibitory ring's stimulation"} <= set(titles)
    result = run.result | {"metrics": task.assess(task.target).metrics}
    assert "An attractor formed" in redraw(run, weights=task.target.numpy(), result=result).within("h3")


def test_a_rig_that_failed_is_drawn_from_the_estimate(store_run, read_page, tmp_path):
    with pytest.raises(TissueError):
        store_run(tmp_path, digits(n_neurons=40), 20, wrap=lambda tissue: Rig(tissue, calls=4))
    page = read_page(write_run_report(tmp_path))
    assert page.within("title")[0].startswith("digits: failed after")
    assert "<amplifier> is off" in page.text
    assert "true weights are unknown" in page.text
    assert "Error of the estimate" not in page.within("h3")
    assert "Estimated:" in page.within("p") and "simulated" not in page.sources().values()
    assert page.sources()["The digits as they emerge"] == "estimated"


def test_a_run_without_a_first_estimate_says_so(store_run, read_page, tmp_path):
    with pytest.raises(TissueError):
        store_run(tmp_path, digits(n_neurons=40), wrap=lambda tissue: Rig(tissue, calls=0))
    assert "nothing to draw" in read_page(write_run_report(tmp_path)).text


def test_upkeep_and_the_rule_fit_are_shown_only_if_there_were_any(store_run, redraw, tmp_path):
    run = load_run(store_run(tmp_path / "run", Weaken(5), 4))
    plain = redraw(run)
    assert "Rule fit" not in plain.text
    assert "training ends" not in plain.text

    fit = {f"rule/post_pre/{kind}": (np.arange(5), np.ones(5)) for kind in ("excitatory", "inhibitory")}
    fit["true_rule/post_pre/excitatory"] = np.array([0]), np.array([1.2])
    result = run.result | {
        "success": True,
        "learned_at": 1,
        "upkeep_cycles": 3,
        "upkeep_mean_stimulation": 0.1,
    }
    page = redraw(run, scalars=run.scalars | fit, result=result)
    assert page.within("title")[0].endswith("learned after 1 cycle, and holds 3 later")
    assert "Rule fit" in page.within("h2")
    assert "The simulator's own are 1.2" in page.text
    assert "training ends" in page.text


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_run_that_blew_up_is_still_drawn(digits_run, redraw, value):
    run = load_run(digits_run)
    snapshots, responses = run.snapshots.copy(), run.responses.copy()
    snapshots[-1] = responses[-1] = value
    scalars = {
        name: (cycles, np.append(values[:-1], value)) for name, (cycles, values) in run.scalars.items()
    }
    with np.errstate(invalid="ignore"):
        page = redraw(run, weights=snapshots[-1], snapshots=snapshots, responses=responses, scalars=scalars)
    assert "had not settled" in page.text
