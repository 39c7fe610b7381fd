"""The code in the manual, run as it is printed but at a small size, and the links to its pages."""

import re
import shlex
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import rig_client
import torch
from harness import command

import draw_docs
import stimtrain
from stimtrain.api import fit_command
from stimtrain.estimation.recordings import fit, response_model
from stimtrain.estimation.twin import twin
from stimtrain.files.export import command as export_command
from stimtrain.tissue.culture import Culture

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FEW_NEURONS = 20
SHORT = {"cycles": 2, "report": "false"}
HASTY = {"controller.steps": 4, "controller.review_steps": 2, "controller.segments": 4}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A reader's working folder, with the examples in it."""
    folder = tmp_path_factory.mktemp("manual")
    shutil.copytree(ROOT / "examples", folder / "examples")
    return folder


@pytest.fixture(autouse=True)
def _at_home_and_in_haste(home, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(home)
    monkeypatch.setattr(fit, "LEVELS", 1)
    monkeypatch.setattr(response_model, "STEPS", 5)
    monkeypatch.setattr(twin, "MOST_BLOCKS", 2)


def blocks(page, language=r"\w+"):
    return re.findall(rf"```({language})\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def commands(block):
    return [shlex.split(line, comments=True) for line in block.replace("\\\n", "").splitlines()]


def small(arguments):
    keys = dict(argument.split("=", 1) for argument in arguments if "=" in argument)
    if "resume" in keys:
        return [*arguments, f"cycles={SHORT['cycles'] + 1}"]
    changes = SHORT | ({} if "controller" in keys else HASTY)
    if keys.get("estimator") == "twin":
        changes["tissue.n_neurons" if keys["tissue"] == "remote" else "n_neurons"] = FEW_NEURONS
    flags = [argument for argument in arguments if "=" not in argument]
    return [*flags, *(f"{key}={value}" for key, value in (keys | changes).items())]


def follow(page, clients=None):
    """Run a page's blocks in order, and return the names that its Python defined."""
    names = {}
    for language, block in blocks(page):
        if language == "python":
            exec(block, names)
        elif "rig.json" in block:
            (_, *arguments), (_, client, rig_file) = commands(block)
            serve(small(arguments), clients[client], Path(rig_file))
        else:
            for program, *arguments in commands(block):
                if program == "stimtrain":
                    assert command(*small(arguments)) == 0
                else:
                    {"stimtrain-fit": fit_command, "stimtrain-export": export_command}[program].main(
                        arguments
                    )
    return names


def serve(arguments, perform, rig_file):
    with ThreadPoolExecutor(1) as terminal:
        run = terminal.submit(command, *arguments)
        while not rig_file.exists():
            with pytest.raises(TimeoutError):
                run.result(0.02)
        rig_client.run(rig_file, perform)
        assert run.result() == 0


@pytest.mark.slow
def test_the_readme_s_example_learns_iris(monkeypatch, capsys):
    hasty = stimtrain.Lookahead(steps=100, segments=8, review_steps=5, horizon=100)
    monkeypatch.setattr(stimtrain, "train", partial(stimtrain.train, controller=hasty, cycles=100))
    ((_, example),) = blocks("README.md", "python")
    exec(example, {})
    accuracy, labels = capsys.readouterr().out.splitlines()[-2:]
    assert float(accuracy) > 0.6
    assert labels == "[0 1 2]"
    assert Path("outputs/iris/report.html").exists()


@pytest.mark.slow
def test_the_readme_s_commands_run():
    lines = [words for _, block in blocks("README.md", "sh") for words in commands(block)]
    assert [command(*small(words[1:])) for words in lines if words[0] == "stimtrain"] == [0, 0]


@pytest.mark.slow
def test_the_tutorials_on_simulators_run_and_give_the_manual_s_pictures(tmp_path, capsys):
    pytest.importorskip("gymnasium")
    follow("docs/tutorials/digits.md")
    assert re.search(r"(^[.#]{3}\n){5}", capsys.readouterr().out, re.MULTILINE)
    follow("docs/tutorials/own-data.md")
    assert re.search(r"\['(setosa|versicolor|virginica)' '\w+'\]", capsys.readouterr().out)
    assert Path("digits.png").exists() and Path("flowers.png").exists()
    follow("docs/tutorials/pole.md")
    assert re.search(r"^\d+ steps$", capsys.readouterr().out, re.MULTILINE)

    mature = max(Path("outputs").glob("*_classification_*"))
    draw_docs.draw_all(
        Path("outputs/digits"), Path("outputs/flowers"), mature, Path("outputs/pole"), tmp_path
    )
    assert {file.name for file in tmp_path.iterdir()} == {file.name for file in draw_docs.PICTURES.iterdir()}


@pytest.mark.slow
def test_the_day_at_the_rig_runs(monkeypatch):
    pynwb = pytest.importorskip("pynwb")
    rng = np.random.default_rng(0)
    sites = rng.integers(3, size=40)
    Path("stimuli.csv").write_text("time,electrode\n" + "".join(f"{t},{e}\n" for t, e in enumerate(sites)))
    spikes = [(t + lag, site) for t, site in enumerate(sites) for lag in rng.uniform(0.02, 0.3, 8)]
    Path("spikes.csv").write_text("time,channel\n" + "".join(f"{t:.4f},{c}\n" for t, c in sorted(spikes)))
    task = stimtrain.Classification([[0], [1]], [0, 1], test_share=0, n_neurons=FEW_NEURONS)
    dish = Culture(task.naive_network(), task.physics.rule, task_cells=range(FEW_NEURONS), hidden=0)

    def on_dish(kind, picoamperes, seconds):
        sent = np.array(picoamperes) / rig_client.UNIT_PICOAMPERES
        return rig_client.MAX_HERTZ * (dish.probe(sent[None])[0] if kind == "probe" else dish.stimulate(sent))

    monkeypatch.setattr(rig_client, "PATIENCE_SECONDS", 5)  # or a run that fails is awaited for an hour
    monkeypatch.setattr(rig_client, "WEIGHTS", [])
    follow("docs/tutorials/rig.md", {"examples/rig_client.py": rig_client.perform, "my_client.py": on_dish})
    assert Path("stimuli-fit.html").exists()
    with pynwb.NWBHDF5IO("culture_7.nwb") as file:
        assert len(file.read().trials) == SHORT["cycles"] + 1


@pytest.mark.slow
def test_the_snippets_on_extending_run(monkeypatch):
    hasty = stimtrain.Lookahead(steps=4, segments=4, review_steps=2)
    monkeypatch.setattr(stimtrain, "train", partial(stimtrain.train, controller=hasty, cycles=2))
    names = {"stimtrain": stimtrain, "torch": torch}
    for _, block in blocks("docs/how-to/extend.md", "python"):
        exec(block, names)
    assert names["stimulation"].grad.abs().sum() > 0
    assert names["result"].metrics["accuracy"] == pytest.approx(0.5, abs=0.01)  # as yet untrained
    assert "Single trials after training" in Path("outputs/decision/report.html").read_text(encoding="utf-8")


def test_the_api_reference_has_all_that_is_public():
    listed = re.findall(
        r"::: stimtrain\.(\w+)\n", (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
    )
    assert sorted(listed) == sorted(dir(stimtrain))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_a_page_s_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_pages_that_the_source_names_exist():
    patterns = ("stimtrain/**/*.py", "conf/**/*.yaml", "scripts/**/*.py", "examples/*.py")
    named = {
        page
        for pattern in patterns
        for file in ROOT.glob(pattern)
        for page in re.findall(r"docs/[\w/-]+\.md", file.read_text(encoding="utf-8"))
    }
    assert named and [page for page in named if not (ROOT / page).exists()] == []
