from pathlib import Path

from stimtrain.report.jobs import Job
from stimtrain.report.sweep import sweep_page
from stimtrain.training.result import Result


def job(mismatch, rule, minutes=None, status="finished", **more):
    result = Result(status, minutes is not None, tissue_minutes=minutes or 0, cycles=2).summary()
    settings = {"mismatch": mismatch, "rule": rule, "cycles": 2} | more
    return Job(Path("nowhere"), "run", result, settings, list(settings))


def page_of(jobs, folder, read_page):
    (folder / "page.html").write_text(sweep_page(jobs, folder), encoding="utf-8")
    return read_page(folder / "page.html")


def test_a_sweep_over_two_keys_gets_a_grid(tmp_path, read_page):
    jobs = [job(10, "<i>", status="failed"), job(10, "<i>"), job(2, "<i>", 10), job(2, "<i>", 30)]
    jobs += [
        job(2, "oja", 5),
        job(2, "oja"),
        Job(Path("nowhere"), "lost", Result("unreadable").summary(), {}),
    ]
    text = page_of(jobs, tmp_path, read_page).text
    assert text[text.index("mismatch by rule") : text.index("\nThe greener")].split("\n")[1:] == [
        *("rule=<i>", "rule=oja"),
        *("mismatch=2", "2 of 2 learned", "20 min", "1 of 2 learned", "5 min"),
        *("mismatch=10", "0 of 2 learned", "1 unfinished", "not run"),
    ]


def test_other_sweeps_get_none(tmp_path, read_page):
    one = [job(0, "oja", seed=0), job(0, "oja", seed=1), job(1, "oja", seed=0)]
    three = [*one, job(1, "bcm", seed=0), job(1, "bcm", seed=0, cycles=5)]
    for jobs in (one, three):
        assert "grid" not in page_of(jobs, tmp_path, read_page).attributes("class")
