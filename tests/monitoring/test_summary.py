import numpy as np
from doubles import Drive, Grow, Rig, simulated
from harness import grow

import stimtrain
from stimtrain.monitoring.summary import closing_lines, drawn_outputs
from stimtrain.training.result import Result


def test_learned_digits_are_drawn_as_their_pictures():
    description = stimtrain.digits().describe()
    rows = drawn_outputs(np.where(description["lit"], 0.041, 0.009), description)[1:]
    one = ["".join("1" if shade in "█#" else "0" for shade in row.split()[1][::2]) for row in rows]
    assert one == ["010", "110", "010", "010", "111"]


def test_the_first_line_gives_the_minutes_and_why_the_task_was_not_learned():
    line = closing_lines(result := grow(cycles=2), {})[0]
    assert f"{result.tissue_seconds / 60:.1f} minutes of tissue time" in line
    assert "the budget of 2 cycles ran out" in line


def test_a_lost_channel_is_named_at_the_end_and_in_the_report(tmp_path):
    task = Grow()
    rig = Rig(simulated(task), stuck={2: 0.3})
    result = stimtrain.train(task, rig, controller=Drive(), cycles=0, folder=tmp_path)
    notice = "Left out: channel 2 reads a constant 0.3."
    assert notice in closing_lines(result, {})
    assert notice in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_estimate_is_not_passed_off_as_a_recording():
    metrics = {"rate": 0.9, "accuracy": 0.5}
    result = Result("finished", metrics=metrics, metric_sources={"rate": "estimated", "accuracy": "recorded"})
    assert closing_lines(result, {})[1:] == ["Estimated: rate 0.9", "Recorded: accuracy 0.5"]


def test_what_flatters_a_held_out_accuracy_is_said():
    metrics = {"test_accuracy": 0.8, "test_accuracy_low": 0.7, "test_accuracy_high": 0.9}
    metrics |= {"accuracy_before": 0.5, "test_sendings": 3, "test_overlap": 12}
    result = Result("finished", metrics=metrics, metric_sources=dict.fromkeys(metrics, "recorded"))
    text = " ".join(closing_lines(result, {}))
    for said in (
        "0.80 (95% interval 0.70 to 0.90)",
        "sent 3 times",
        "12 of the held-out",
        "classes count equally",
    ):
        assert said in text
