import json
import re
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from benchmarks.cases import CASES, Case
from benchmarks.command import NAMES, main
from benchmarks.jobs import Workspace
from benchmarks.page import rewrite
from benchmarks.rest import accuracy_after_rest
from benchmarks.tables import TABLES, render
from benchmarks.timings import TIMINGS
from stimtrain.errors import InputError
from stimtrain.runs.run_folder import FORMAT_VERSION
from stimtrain.runs.stored_run import load_run
from stimtrain.training.result import Result

PROJECT = Path(__file__).parents[2]
PAGE = PROJECT / "docs/benchmarks.md"


@pytest.fixture
def space(tmp_path):
    return Workspace(PROJECT, tmp_path / "a, b")


def store(space, case, *results):
    for run, result in zip(space.runs(case), results, strict=False):
        run.folder.mkdir(parents=True)
        content = result.summary() | {"format_version": FORMAT_VERSION}
        (run.folder / "result.json").write_text(json.dumps(content))


def rows(space, *cases, by_seed=False):
    text = render(space, cases[0].tables[0], cases, by_seed)
    header, *lines = (line[2:-2].split(" | ") for line in text.splitlines() if line.startswith("| "))
    return [dict(zip(header, line, strict=True)) for line in lines]


def learned(cycle, **more):
    return Result("finished", True, cycles=cycle, learned_at=cycle, **more)


def test_a_false_claim_is_counted_and_weighs_on_the_median(space):
    case, wrongly_sure = Case("a", ("harder",), "task=ring", seeds=4), Result("finished", False, learned_at=5)
    store(space, case, learned(10), wrongly_sure, learned(30))
    (row,) = rows(space, case, Case("not run", ("harder",), "task=digits"))
    assert (row["Learned on"], row["Cycles"], row["False claims"]) == ("2 of 3", "30 (10 to -)", "1")
    assert [row["Cycles"] for row in rows(space, case, by_seed=True)] == ["10", "-", "30"]


def test_a_run_that_did_not_learn_still_shows_its_accuracy(space):
    case = Case("a", ("data",), "task.dataset=iris", seeds=3)
    missed = Result("finished", False, metrics={"test_accuracy": 0.5})
    store(space, case, learned(10, metrics={"test_accuracy": 0.9}), missed, missed)
    assert rows(space, case)[0]["Held-out accuracy"] == "0.50 (0.50 to 0.90)"


def test_a_changed_case_is_not_taken_for_done(space):
    case = Case("a", ("tasks",), "task=ring")
    store(space, case, learned(10))
    assert space.outcomes(replace(case, seeds=2))[0]["success"]
    assert space.outcomes(replace(case, own="task=ring mismatch=0.1")) == [{}]
    assert space.outcomes(replace(case, shared="mismatch=0.1")) == [{}]


def test_only_the_marked_tables_change(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("a\n<!-- table x -->\nold\n<!-- end -->\nb\n<!-- table y -->\nkept\n<!-- end -->\n")
    expected = page.read_text().replace("old", "\nnew \\1\n")
    rewrite(page, page, {"x": r"new \1"})
    assert page.read_text() == expected
    with pytest.raises(InputError, match="table z"):
        rewrite(page, page, {"x": "lost", "z": ""})
    assert page.read_text() == expected


def test_every_table_has_its_place_and_its_cases_and_every_case_its_own_name():
    assert sorted(re.findall(r"<!-- table (\S+) -->", PAGE.read_text())) == sorted(
        [*TABLES, *TIMINGS, "machine"]
    )
    assert {table for case in CASES for table in case.tables} == set(TABLES)
    assert len(set(NAMES)) == len(NAMES)


def test_the_page_states_the_overrides_that_its_tables_leave_out():
    text = " ".join(PAGE.read_text().split())
    assert [case.name for case in CASES if case.shared and f"`{case.shared}`" not in text] == []


@pytest.mark.parametrize(
    ("words", "cause"),
    [("digist", "matches no case"), ("--workers 0", "at least 1"), ("--against nowhere", "is no file")],
)
def test_bad_arguments_are_named(tmp_path, capsys, words, cause):
    with pytest.raises(SystemExit, match="2"):
        main(PROJECT, [*words.split(), "--quick", "--to", str(tmp_path)])
    assert cause in capsys.readouterr().err


def test_another_release_s_time_is_printed_and_kept_off_the_page(space, capsys, monkeypatch):
    def execute(self, command, log):
        return {"exit_status": 0, "cpu_seconds": 12.0 if command[0] == sys.executable else 8.0}

    monkeypatch.setattr(Workspace, "execute", execute)
    main(PROJECT, ["default-run", "--against", __file__, "--quick", "--to", str(space.root)])
    assert "1.50 times" in capsys.readouterr().out
    assert "| `stimtrain` | 12.0 |\n" in (space.root / "quick/benchmarks.md").read_text()


@pytest.mark.slow
def test_a_run_that_is_refused_is_shown_as_an_error(space):
    space.finish([case := Case("a", ("tasks",), "task=nonsense")])
    assert rows(space, case)[0]["Learned on"] == "0 of 1, 1 with an error"


@pytest.mark.slow
def test_the_command_trains_once_and_leaves_the_docs_alone_when_quick(space, capsys):
    words, docs = ["iris", "--quick", "--to", str(space.root)], PAGE.read_text()
    main(PROJECT, words)
    first = capsys.readouterr()
    assert "not learned in 2 cycles" in first.err
    assert "| iris | 0 | 0 of 1 |" in first.out
    assert "| iris | `task.dataset=iris` | 0 of 1 |" in (space.root / "quick/benchmarks.md").read_text()

    main(PROJECT, words)
    second = capsys.readouterr()
    assert "cycles" not in second.err
    assert (second.out, PAGE.read_text()) == (first.out, docs)

    folder = str(next(space.root.rglob("result.json")).parent)
    before = accuracy_after_rest(folder, 0)
    assert before == pytest.approx(load_run(folder).result["metrics"]["true_test_accuracy"], abs=1e-4)
    assert accuracy_after_rest(folder, 30) != before
