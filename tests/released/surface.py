"""Describes what a release offers to programs. Run by 71d91de, it printed surface.json.

That release offered all that 34db226 did, by the same tests.
"""

import inspect
import json
from importlib import import_module
from pathlib import Path

import yaml

DOCUMENTED = """
    control.base.Controller control.lookahead.Lookahead estimation.base.Bench estimation.base.Estimator
    files.feasibility.refuse_impossible files.problem.wired files.protocol.export_protocol
    files.protocol.read_stimulation files.tasks.association_from_file files.wiring.read_wiring
    model.activation.Activation model.fixed_point.Solver model.network.Network
    model.plasticity.PlasticityRule model.plasticity.PolynomialRule model.rules.HebbianRule
    control.base.Forecast estimation.verdict.Confirmation estimation.verdict.Verdict
    tissue.culture.Culture tissue.spiking.SpikingTissue
    tasks.base.Assessment tasks.base.Physics tasks.base.Task
""".split()  # noqa: SIM905


def find(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def arguments(function):
    """In order. A keyword-only one starts with *, and one with a default ends with =."""
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.name != "self" and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def members(cls):
    """The arguments of each public method, and None for each other member."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("stimtrain")]
    names = {name for base in ours for name in vars(base) if name == "__call__" or name[0] != "_"}
    names |= set(getattr(cls, "__dataclass_fields__", ()))
    found = {name: getattr(cls, name, None) for name in sorted(names)}
    return {name: arguments(value) if inspect.isroutine(value) else None for name, value in found.items()}


def flat(section, prefix=""):
    for key, value in section.items():
        if isinstance(value, dict):
            yield from flat(value, f"{prefix}{key}.")
        elif key != "defaults":
            yield prefix + key, value


def describe():
    import stimtrain

    conf = Path(stimtrain.__file__).parents[1] / "conf"
    files = {
        file.relative_to(conf).with_suffix("").as_posix(): dict(flat(yaml.safe_load(file.read_text())))
        for file in sorted(conf.rglob("*.yaml"))
        if "hydra" not in file.parts
    }
    targets = {keys["_target_"] for keys in files.values() if keys.get("_target_")}
    public = {f"stimtrain.{name}" for name in (*stimtrain.__all__, *DOCUMENTED)}
    objects = {}
    for path in sorted(public | targets):
        found = find(path)
        is_class = inspect.isclass(found)
        objects[path] = {"": None if is_class and issubclass(found, Exception) else arguments(found)}
        if is_class and path in public and not path.endswith("Lookahead"):
            objects[path] |= members(found)
    keys = {name: [key for key in keys if not key.startswith("hydra.")] for name, keys in files.items()}
    return {"all": stimtrain.__all__, "objects": objects, "conf": keys}


if __name__ == "__main__":
    surface = describe()
    tables = (
        f' "{name}": {{\n'
        + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in surface[name].items())
        + "\n }"
        for name in ("objects", "conf")
    )
    print(f'{{\n "all": {json.dumps(surface["all"])},\n' + ",\n".join(tables) + "\n}")
