import pytest

from reproduction.command import main
from reproduction.comparison import METHODS
from reproduction.parts import part_names, runs_of
from stimtrain.runs.stored_run import load_run


@pytest.mark.slow
def test_quick_mode_starts_every_part_and_never_twice(tmp_path, capsys):
    main([*part_names(), "--quick", "--to", str(tmp_path)])
    tables = capsys.readouterr().out
    titles = [line.split()[1] for line in tables.splitlines() if line.startswith("##")]
    assert titles == part_names()
    assert len(list(tmp_path.rglob("fields.png"))) == 1
    written = {file: file.stat().st_mtime_ns for file in tmp_path.rglob("result.json")}
    runs = [load_run(file.parent) for file in written]
    assert len(runs) == tables.count("| `") == 22
    assert {(run.result["status"], run.result["cycles"]) for run in runs} == {("finished", 3)}
    ranges = {run.stimulation_range for run in runs if run.settings["experiment"] == "digits_range"}
    assert ranges == {(-high, high) for high in (0.1, 0.3)}

    main([*part_names(), "--quick", "--to", str(tmp_path)])
    assert capsys.readouterr().out == tables
    assert written == {file: file.stat().st_mtime_ns for file in tmp_path.rglob("result.json")}


@pytest.mark.slow
def test_each_row_of_the_comparison_is_run_with_its_own_method(tmp_path, capsys):
    main(["comparison", "cycles=0", "controller=random", "--quick", "--to", str(tmp_path)])
    rows = [line for line in capsys.readouterr().out.splitlines() if line.endswith("| - | - | - | - |")]
    assert [row.split("|")[1].strip() for row in rows] == [name for own in METHODS.values() for name in own]
    settings = [load_run(file.parent).settings for file in tmp_path.rglob("result.json")]
    methods = {(one["controller"], one["estimator"]) for one in settings}
    assert methods == {("paper", "paper"), *((name, "tracking") for name in ("paper", "greedy", "lookahead"))}


def test_a_ring_without_a_target_gets_its_fields(tmp_path, capsys):
    main(["ring", "task.goal=function", "n_neurons=10", "cycles=1", "--quick", "--to", str(tmp_path)])
    assert "| cycle 0 |" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("part", "count"),
    # Two of the six Hebbian settings for digits are the same.
    [("digits_anti_hebbian", 6), ("digits_hebbian", 5), ("ring_anti_hebbian", 12), ("ring_hebbian", 5)],
)
def test_the_paper_s_settings_are_all_there(part, count, tmp_path):
    assert len(runs_of(tmp_path, part, ["seed=0"])) == count


def test_a_setting_is_chosen_by_its_number_in_the_paper(tmp_path):
    main(
        ["ring_anti_hebbian", "n_neurons=10", "cycles=0", "--settings", "7", "--quick", "--to", str(tmp_path)]
    )
    (run,) = (load_run(file.parent) for file in tmp_path.rglob("result.json"))
    assert any("theta:[0.16,0.08]" in override for override in run.overrides)


def test_more_seeds_join_a_part_and_other_overrides_do_not(tmp_path):
    def folders(*overrides):
        return {run.folder for run in runs_of(tmp_path, "digits_loss", overrides)}

    assert len(folders()) == 4
    assert folders("seed=0") < folders() < folders("seed=range(3)", "report=false")
    assert folders().isdisjoint(folders("controller=greedy"))
    assert folders("cycles=5").isdisjoint(folders("cycles=50"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["rings"], "unknown part rings"),
        (["ring", "cycle=3"], "did you mean cycles"),
        (["ring", "seed=[0"], "cannot read"),
        (["ring_hebbian", "--settings", "6"], "its settings are 1 to 5"),
    ],
)
def test_bad_input_is_named(words, cause, tmp_path, capsys):
    with pytest.raises(SystemExit) as stop:
        main([*words, "--to", str(tmp_path)])
    assert stop.value.code == 2
    assert cause in capsys.readouterr().err
