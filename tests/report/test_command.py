import csv
import json
import shutil

import pytest
from PIL import Image

from stimtrain.report.command import main
from stimtrain.report.cover import write_cover
from stimtrain.tasks.digits import digits
from stimtrain.tasks.ring import Ring


def edit(file, **changes):
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def rows(folder):
    with (folder / "results.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    assert stop.value.code == 1
    return capsys.readouterr().err


@pytest.fixture(scope="module")
def sweep(store_run, tmp_path_factory):
    """Two sizes by two seeds, a job that never wrote a result, and one whose file is damaged."""
    folder = tmp_path_factory.mktemp("sweep")
    for name, size, seed in (("0", 40, 0), ("1", 40, 1), ("2", 45, 0), ("3", 45, 1)):
        store_run(folder / name, digits(n_neurons=size), 2, seed)
    edit(folder / "0/result.json", success=True, learned_at=2)
    edit(folder / "2/result.json", status="failed", error="=1+1 <i>broke")
    edit(folder / "3/result.json", status="running")
    (folder / "4/.hydra").mkdir(parents=True)
    (folder / "4/.hydra/overrides.yaml").write_text("- n_neurons=3\n- seed=0\n")
    shutil.copytree(folder / "1", folder / "10")
    (folder / "10/history.npz").write_bytes(b"half a file")
    main([str(folder)])
    return folder


def test_the_table_has_every_job_and_only_the_settings_that_differ(sweep):
    table = rows(sweep)
    assert [(row["run"], row["outcome"], row["n_neurons"], row["seed"]) for row in table] == [
        ("0", "learned", "40", "0"),
        ("1", "not learned", "40", "1"),
        ("2", "failed", "45", "0"),
        ("3", "interrupted", "45", "1"),
        ("4", "failed", "3", "0"),
        ("10", "unreadable", "", ""),
    ]
    assert "controller" not in table[0]
    assert (table[0]["cycles"], table[-1]["cycles"]) == ("2", "")
    assert "history.npz is damaged" in table[-1]["error"]


def test_text_is_no_formula_and_numbers_are_exact(sweep):
    margin = json.loads((sweep / "1/result.json").read_text())["metrics"]["margin"]
    assert margin < 0
    assert float(rows(sweep)[1]["metrics.margin"]) == margin
    assert rows(sweep)[2]["error"] == "'=1+1 <i>broke"


def test_the_page_groups_seeds_by_the_swept_setting(sweep, read_page):
    page = read_page(sweep / "report.html")
    assert page.within("h1") == ["1 of 6 runs learned"]
    assert page.within("td")[:4] == ["40", "1 of 2", "2", "2"]
    assert "=1+1 <i>broke" in page.text
    assert "Task cost" in page.within("h3")
    assert {"The bulk's overlap with its initial activity", "The bulk's overlap between seeds"} < set(
        page.within("h3")
    )


def test_runs_of_different_tasks_compare(store_run, digits_run, read_page, tmp_path):
    ring = store_run(tmp_path / "ring", Ring(20), 2)
    main([str(ring), str(digits_run), str(ring), "--to", str(tmp_path / "new")])
    assert [(row["task"], bool(row["metrics.held_error"])) for row in rows(tmp_path / "new")] == [
        ("ring", True),
        ("digits", False),
    ]
    page = read_page(tmp_path / "new/report.html")
    assert {"ring", "digits"} <= set(page.within("h2"))


def test_a_shell_pattern_may_name_the_files_beside_the_runs(sweep, tmp_path):
    main([str(sweep / "4"), str(sweep / "10"), str(sweep / "results.csv"), "--to", str(tmp_path)])
    assert [row["run"] for row in rows(tmp_path)] == ["4", "10"]


def test_one_run_is_redrawn_in_place(sweep, capsys):
    main([str(sweep / "0")])
    assert capsys.readouterr().out.strip() == str(sweep / "0/report.html")
    assert "digits: learned after 2 cycles" in (sweep / "0/report.html").read_text(encoding="utf-8")


def test_bad_folders_are_named(sweep, tmp_path, capsys):
    assert "nowhere does not exist" in refusal(capsys, tmp_path / "nowhere")
    assert "holds no run" in refusal(capsys, tmp_path)
    assert "is not a folder" in refusal(capsys, sweep / "results.csv")
    assert "history.npz is damaged" in refusal(capsys, sweep / "10")


def test_a_comparison_overwrites_nothing_else(sweep, tmp_path, capsys):
    assert "is a run's folder" in refusal(capsys, sweep, "--to", sweep / "1")
    (tmp_path / "results.csv").write_text("mine")
    assert "not written by stimtrain" in refusal(capsys, sweep, "--to", tmp_path)
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_a_comparison_replaces_an_earlier_one(sweep, tmp_path):
    for name in ("4", "10"):
        main([str(sweep / name), "--to", str(tmp_path)])
        assert [row["run"] for row in rows(tmp_path)] == [name]


def test_the_cover_is_a_small_picture(digits_run, tmp_path):
    write_cover(digits_run, tmp_path / "cover.png")
    with Image.open(tmp_path / "cover.png") as cover:
        assert len(cover.getcolors(2**24)) > 20
    assert (tmp_path / "cover.png").stat().st_size < 200_000
