"""Brings what earlier releases stored up to the present format, as it is read.

Nothing else knows of old formats, apart from the journal's reader of bytes.
"""

from typing import Any

import numpy as np

from stimtrain.rig.trial import Clock

Content = dict[str, Any]

FORMAT_VERSION = 4
MOVED_PARTS = {  # by `_target_`. A stored run needs trust for any name that conf/ no longer has.
    "stimtrain.tissue.spiking.SpikingTissue": "stimtrain.tissue.spiking.spiking_tissue",
}

FORMER_ESTIMATES = (  # by their keys: `tracking` and `paper` of format 1, and the twin of format 2
    {"synapses", "fit", "noise", "doubt"},
    {"weights", "mask", "signs", "spread"},
    {"fit.recordings._extra_state"},
)


def upgrade_config(stored: Content) -> Content:
    """Return the configuration in a config.yaml. It may lack keys that have been added since."""
    config = {
        key: dict(value) if isinstance(value, dict) else value for key, value in stored["config"].items()
    }
    if stored["format_version"] == FORMAT_VERSION:
        return config
    if config["controller"].get("_target_") == "stimtrain.control.lookahead.Lookahead":
        config["controller"].pop("search_rounds", None)
    typed = {override.partition("=")[0].lstrip("+") for override in stored["overrides"]}
    for group in ("task", "controller", "estimator", "tissue"):
        section, target = config[group], config[group].get("_target_")
        if target in MOVED_PARTS:
            section["_target_"] = MOVED_PARTS[target]
        elif f"{group}._target_" in typed and group != "tissue" and not str(target).startswith("stimtrain."):
            # A user's class in the place of one of ours was spared the defaults that it did not take.
            names = {key.split(".")[1] for key in typed if key.startswith(f"{group}.")}
            config[group] = {name: value for name, value in section.items() if name in names}
    return config


def upgrade_checkpoint(state: Content, simulator: Any) -> Content:
    if state["format_version"] == FORMAT_VERSION:
        return state
    if simulator and "tissue" in state:  # a culture of format 2 had no fluctuations
        state["tissue"] = simulator.state_dict() | state["tissue"]
    if trainer := state.get("trainer"):
        _upgrade_estimator(trainer)
        _upgrade_controller(trainer)
        if "follows" not in trainer.get("channels", {}):  # the watch of format 2, which then starts afresh
            trainer.pop("channels", None)
    state["record"].setdefault("decisions", 0)
    state["record"]["history"].setdefault("trials", {})
    return {"trials": 0, "quietings": 0, "seconds_by_phase": {}, "idle_seconds": 0.0} | state


def _upgrade_estimator(trainer: Content) -> None:
    """Rename what has moved. An estimate of a form that is gone is dropped, and the tissue surveyed again."""
    stored, calibration = trainer["estimator"], trainer.get("calibration", {})
    fits_polynomial = len(stored.get("fit.potential.constants", ())) > 1  # a twin under `learn_rule`
    own = stored.get("fit.posterior.own")  # on an array, its stand-ins for unrecorded cells fired less
    is_array = own is not None and not np.array_equal(own.cpu(), np.eye(len(own)))
    if any(stored.keys() >= form for form in FORMER_ESTIMATES) or fits_polynomial or is_array:
        del trainer["estimator"]
        return
    if "gain_drift.by_rule" in stored:
        stored["calibration.by_rule"] = stored.pop("gain_drift.by_rule")
    if "fit.record._extra_state" in stored:  # a twin, whose offsets are soon measured again
        del stored["_extra_state"]["resting_rate"], stored["offsets.mean"], stored["offsets.variance"]
    for part, key in ((stored, "calibration.unresolved"), (calibration, "unresolved")):
        if key in part:
            part[key] = part[key][0]  # it had two rows
    trainer["test"] = {"backoff": {}, "check": {"undecided": 0, "calibration": calibration}, "left_out": {}}


def _upgrade_controller(trainer: Content) -> None:
    stored = trainer["controller"]
    if stored.keys() >= {"plan", "loss", "backoff"}:  # the look-ahead, which then plans afresh
        del trainer["controller"]
    elif stored.keys() == {"previous"}:  # `paper` of format 1
        stored["curvature"] = 0.0


def plasticity_seconds(about: Content) -> float | None:
    """Up to format 3, a cycle taught as much as 30 seconds do, whatever the clock. Such a run keeps that."""
    return 30.0 if about.get("format_version", FORMAT_VERSION) < 4 else about.get("plasticity_seconds")


def journalled_probes(checkpoint: Content) -> int:
    """Return how many probes the journal must hold. That of format 1 kept only the cycles."""
    return checkpoint["probes"] if checkpoint["format_version"] > 1 else 0


def upgrade_run(result: Content, about: Content, network: Content, task: Content) -> None:
    """Fill in what result.json, run.json, network.npz and the task's description lack."""
    if (version := result["format_version"]) == FORMAT_VERSION:
        return
    settings = about.get("settings", {})
    if "clock" not in about and settings.get("tissue") in ("spiking", "SpikingTissue"):
        # A run that was started from Python did not store these two, and had that release's defaults.
        window, settling = settings.get("tissue.window", 2.0), settings.get("tissue.settling", 1.5)
        about["clock"] = {"probe_seconds": window, "settling_seconds": settling}
    if version == 1:  # its time left out the probes
        probes = result["first_probes"] + round(result["probes_per_cycle"] * result["cycles"])
        result["tissue_seconds"] = Clock(**about.get("clock", {})).seconds(result["cycles"], probes)
    if "weights" in network:
        network.setdefault("weights_are_network", np.array(result["judged_on"] == "true weights"))
    if task["kind"] == "and_gate":
        task.setdefault("input_neurons", np.arange(3))
    if task["kind"] in ("association", "classification"):
        task.setdefault("amplitude", 0.2)
    if "input_neurons" in task:
        task.setdefault("input_channels", task["input_neurons"])
    if task["kind"] == "classification":
        result["classes_count_equally"] = False
    computed = "estimated" if result["judged_on"] == "probes" else "simulated"
    recorded = ("accuracy", "test_") if task["kind"] == "classification" else ()
    result["metric_sources"] = {
        name: "recorded" if name.startswith(recorded) else computed for name in result["metrics"]
    }


def exported_clock(notes: Content) -> Clock:
    """Return the clock in an NWB export's notes. Format 2 has it in the settings, and format 1 not at all."""
    settings = {key: value for key, value in notes["settings"].items() if key.startswith("clock.")}
    return Clock(**notes.get("clock", {key.removeprefix("clock."): value for key, value in settings.items()}))
