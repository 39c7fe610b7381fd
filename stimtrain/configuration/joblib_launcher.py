"""`hydra/launcher=joblib`, with a pool for each worker. In a shared pool, one killed worker ends them all."""

import logging
import os
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, configure_log, filter_overrides
from hydra_plugins.hydra_joblib_launcher._core import execute_job
from hydra_plugins.hydra_joblib_launcher.joblib_launcher import JoblibLauncher
from joblib import cpu_count, effective_n_jobs
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from stimtrain.configuration.sweep import dead_job

log = logging.getLogger(__name__)

SAVING_SECONDS = 5.0  # for jobs to save, after the Ctrl-C that they got as well
THREAD_LIBRARIES = ("OMP_NUM", "MKL_NUM", "OPENBLAS_NUM", "NUMBA_NUM", "VECLIB_MAXIMUM")


class SurvivingJoblibLauncher(JoblibLauncher):
    """Of joblib's options, only `n_jobs` applies."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._count = effective_n_jobs(options["n_jobs"])
        self._idle = [self._new_worker() for _ in range(self._count)]

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> Sequence[JobReturn]:
        assert self.config is not None
        hydra, jobs = self.config.hydra, dict(enumerate(job_overrides, initial_job_idx))
        configure_log(hydra.hydra_logging, hydra.verbose)
        log.info("Launching %d jobs on %d workers, in %s", len(jobs), self._count, hydra.sweep.dir)
        shared = (self.hydra_context, self.config, self.task_function, Singleton.get_state())
        waiting, returns = list(jobs), {}
        running: dict[Future, tuple[int, ProcessPoolExecutor]] = {}
        try:
            while waiting or running:
                while waiting and self._idle:
                    number, worker = waiting.pop(0), self._idle.pop()
                    log.info("\t#%d : %s", number, " ".join(filter_overrides(jobs[number])))
                    running[worker.submit(execute_job, number, jobs[number], *shared)] = number, worker
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    number, worker = running.pop(future)
                    try:
                        returns[number] = future.result()
                    except (BrokenProcessPool, SystemExit) as error:
                        cause = "it was told to stop"
                        if isinstance(error, BrokenProcessPool):
                            cause, worker = (
                                "its process was killed, perhaps for lack of memory",
                                self._new_worker(),
                            )
                        returns[number] = dead_job(
                            self, jobs[number], number, f"{hydra.job.name}_{number}", cause
                        )
                    self._idle.append(worker)
        finally:
            try:
                wait(running, SAVING_SECONDS)
            finally:
                for _, worker in running.values():
                    worker.shutdown(kill_workers=True)
        return [returns[number] for number in jobs]

    def _new_worker(self) -> ProcessPoolExecutor:
        names, threads = [f"{name}_THREADS" for name in THREAD_LIBRARIES], max(cpu_count() // self._count, 1)
        # An idle process leaves after the timeout, so none stays behind if the command is killed.
        return ProcessPoolExecutor(
            1, timeout=300, env={name: os.environ.get(name, str(threads)) for name in names}
        )
