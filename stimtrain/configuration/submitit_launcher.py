"""The submitit launchers, waiting for every job. Hydra's own give up at the first that has no result."""

import os
from collections.abc import Sequence
from typing import Any
from unittest import mock

import submitit
from hydra.core.utils import JobReturn
from hydra_plugins.hydra_submitit_launcher.submitit_launcher import BaseSubmititLauncher
from submitit.core.utils import UncompletedJobError
from submitit.slurm.slurm import SlurmInfoWatcher

from stimtrain.configuration.sweep import dead_job

FINAL_STATES = (
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "TIMEOUT",
)
POLL_SECONDS = 60


class QueueWatcher(SlurmInfoWatcher):
    """Asks squeue. Submitit asks sacct, so without Slurm's accounting it waits for ever for a killed job."""

    def _make_command(self) -> list[str]:
        every_job = ["--all", "--array", "--states=all", f"--user={os.getuid()}"]
        return ["squeue", *every_job, "--noheader", "--format=%i %T"]

    def read_info(self, string: bytes | str) -> dict[str, dict[str, str]]:
        listed = dict(words for line in os.fsdecode(string).splitlines() if len(words := line.split()) == 2)
        # Slurm soon forgets a job that has ended. One that was never listed may be on another cluster.
        states = {job: "ENDED" for job in self._info_dict if job not in self._finished}
        # Submitit would take a state that it does not know, such as SUSPENDED, for the end.
        states |= {job: state if state in FINAL_STATES else "RUNNING" for job, state in listed.items()}
        return {job: {"State": state} for job, state in states.items()}


class _SurvivingLauncher(BaseSubmititLauncher):
    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> Sequence[JobReturn]:
        numbered = enumerate(job_overrides, initial_job_idx)
        results_or_raise = submitit.Job.results

        def results(job: submitit.Job) -> list[Any]:
            number, overrides = next(numbered)
            try:
                return results_or_raise(job)
            except UncompletedJobError:
                cause = f"its process was killed or never began (state {job.state}): see {job.paths.stderr}"
                return [dead_job(self, overrides, number, job.job_id, cause)]

        # The base class submits and collects in one method, asking each job in turn for its results.
        with mock.patch.object(submitit.Job, "results", results):
            return super().launch(job_overrides, initial_job_idx)


class SurvivingLocalLauncher(_SurvivingLauncher):
    _EXECUTOR = "local"


class SurvivingSlurmLauncher(_SurvivingLauncher):
    _EXECUTOR = "slurm"

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> Sequence[JobReturn]:
        with mock.patch.object(submitit.SlurmJob, "watcher", QueueWatcher(POLL_SECONDS)):
            return super().launch(job_overrides, initial_job_idx)
