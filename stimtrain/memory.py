"""How much memory a run will need, so that one that cannot fit is refused before it touches the tissue."""

from contextlib import suppress
from pathlib import Path

import psutil

# For the default controller and estimator. The survey's are estimates, the others from a run's peak.
PROGRAM_BYTES = 0.4e9
BYTES_A_WEIGHT = 850  # while training: the estimate's filters, a plan's roll-out, a checkpoint
SURVEY_BYTES_A_WEIGHT, BYTES_A_RECORDING = 200, 120  # while the survey is fitted
CGROUP_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # by controller: versions 2 and 1


def needed_bytes(n_neurons: int, survey_probes: int = 0) -> float:
    """Return the estimated peak. The weights are dense, so it grows with the square of `n_neurons`."""
    survey = SURVEY_BYTES_A_WEIGHT * n_neurons + BYTES_A_RECORDING * survey_probes
    return PROGRAM_BYTES + n_neurons * max(BYTES_A_WEIGHT * n_neurons, survey)


def memory_problems(n_neurons: int, survey_probes: int = 0) -> list[str]:
    """Say so if a run of this size cannot fit. Memory that other programs hold may yet be freed."""
    needed, limit = needed_bytes(n_neurons, survey_probes), memory_limit()
    if needed <= limit:
        return []
    problem = f"would need about {needed / 1e9:.3g} GB of memory, and there are {limit / 1e9:.3g}"
    if needed > needed_bytes(n_neurons):
        return [f"a survey by {survey_probes} probes {problem}: lower estimator.first_probes or n_neurons"]
    most = int((max(0, limit - PROGRAM_BYTES) / BYTES_A_WEIGHT) ** 0.5)
    return [f"n_neurons={n_neurons} {problem}: at most {most} neurons fit"]


def memory_limit() -> int:
    """Return the computer's memory in bytes, or less if a container or a cluster's job is held to less."""
    limits = [int(psutil.virtual_memory().total)]
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text(encoding="utf-8").splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers not in CGROUP_FILES:
                continue
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents):
                file = Path("/sys/fs/cgroup", controllers, folder, CGROUP_FILES[controllers])
                with suppress(OSError, ValueError):  # "max" stands for no limit
                    limits.append(int(file.read_text(encoding="utf-8")))
    return min(limits)
