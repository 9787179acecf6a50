"""A whole run, from a job to a version of its cube."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

from distributed import Client

from canopycube.cube.repository import create_repository
from canopycube.engine.cluster import connect
from canopycube.engine.commit import Draft, Latest, find_latest
from canopycube.engine.dispatch import Effort, dispatch
from canopycube.engine.housekeeping import SCRATCH, claim_all, keep_only, sweep
from canopycube.engine.lock import Lock, hold
from canopycube.engine.preflight import checked_plan
from canopycube.engine.progress import Progress
from canopycube.engine.record import make_record
from canopycube.engine.result import Result
from canopycube.engine.workers import Input, Needs, examine_cluster
from canopycube.errors import SceneError
from canopycube.io import traffic
from canopycube.io.retry import persist
from canopycube.job import Job, load_job
from canopycube.pipelines.choice import pipeline_for
from canopycube.planning.estimates import refuse_if_too_large, worker_memory_bytes
from canopycube.planning.plan import Plan
from canopycube.sources.trial import try_read
from canopycube.work.store import WorkMissingError, WorkStore
from canopycube.work.tasks import HOUSEKEEPING, Task, TaskList

# How often one result is made again after it has vanished from the work store.
_REPAIRS = 3


def run(
    job: Job | str | os.PathLike[str],
    client: Client | None = None,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run a job, and publish its result as the next version of its cube.

    Only what is missing is computed, so the same call resumes a run that was stopped. An unchanged job adds no version.

    Parameters
    ----------
    job : Job or path of a job file
    client : distributed.Client, optional
        Used as it is, and left open. Without it or `scheduler`, a local cluster of `workers` processes is started.
    scheduler : str, optional
        The address of a dask scheduler.
    """
    job = job if isinstance(job, Job) else load_job(job)
    progress, is_local = progress or Progress(), client is None and scheduler is None
    traffic.take()  # What this process read before is no part of the run.
    plan = checked_plan(job, is_local=is_local)
    with hold(job.output, progress, [job.work_location]) as lock, ExitStack() as stack:
        state, result = _Run(plan, persist(partial(find_latest, plan)), lock, progress), None
        if not state.is_published():
            _try_one_read(plan)
            client = stack.enter_context(connect(client, scheduler, workers, worker_memory_bytes(plan)))
            state.prepare(client, is_local=is_local)
            result = state.finish()
            state.remove_superseded()
        state.sweep(SCRATCH)
        return result or state.unchanged()


class _Run:
    def __init__(self, plan: Plan, latest: Latest, lock: Lock, progress: Progress) -> None:
        self.latest, self.lock, self.progress = latest, lock, progress
        self.pipeline = pipeline_for(plan, latest.inputs)
        self.work = WorkStore(plan.job.work_location.rstrip("/"))
        self.effort = Effort()
        self.totals: Counter[str] = Counter()
        self._needs: Needs | None = None
        # The reason for each scene that has proved damaged, and is still in the plan.
        self._damaged: dict[str, str] = {}
        # The next run tries the dropped scenes again, and so starts from the plan that has them.
        self._for_retrying: set[str] = set()

    def is_published(self) -> bool:
        if self.latest.version is None or self.pipeline.unsettled:
            return False
        return self.latest.version.summary["key"] == self.pipeline.version_key

    def prepare(self, client: Client, *, is_local: bool) -> None:
        """Everything that can be refused is tried here, before any work."""
        plan, self._client = self.pipeline.plan, client
        persist(partial(claim_all, self.work, plan.job.output))
        self._repository = persist(partial(create_repository, plan.job.output))
        if not is_local:
            self._needs = Needs.of_client(self.work, plan.job.output, _some_inputs(plan))
            refuse_if_too_large(plan, examine_cluster(client, self._needs))
        self.progress.cluster_ready(client.dashboard_link)

    def finish(self) -> Result | None:
        """None if, once damaged scenes are dropped, the cube turns out to hold this result already."""
        repairs: Counter[str] = Counter()
        while not self.is_published():
            try:
                if self.pipeline.unsettled:
                    self._settle()
                elif self._compute():
                    return self._publish()
            except WorkMissingError as missing:
                repairs[key := missing.args[0]] += 1
                persist(partial(self.work.discard, key))
                if repairs[key] > _REPAIRS:
                    raise
            if self._damaged:
                self._for_retrying |= self.pipeline.settling_keys
                self.pipeline = self.pipeline.without(self._damaged)
                self._damaged = {}
        return None

    def unchanged(self) -> Result:
        assert self.latest.version is not None
        self.pipeline.add_tasks(tasks := TaskList(self.work), {})
        self._announce(tasks)
        return self._result(self.latest.version.summary, self.latest.inputs, is_new=False)

    def sweep(self, kinds: Sequence[str]) -> None:
        self.lock.check()
        persist(partial(sweep, self.work.location, kinds))

    def remove_superseded(self) -> None:
        self.lock.check()
        reusable = self.pipeline.reusable(self.work) | self._for_retrying
        persist(lambda: keep_only(self.work, self.pipeline.plan.job.output, reusable, self.work.finished()))

    def _settle(self) -> None:
        """Make or read the results that decide other keys."""
        tasks = TaskList(self.work, persist(self.work.finished))
        if known := [key for key in self.pipeline.unsettled if not tasks.lacks(key)]:
            self.pipeline = self.pipeline.knowing(persist(partial(self.work.notes, known)))
            return
        self.pipeline.add_settling_tasks(tasks)
        self._announce(tasks)
        self._dispatch(tasks.tasks)

    def _compute(self) -> bool:
        """Make all that the version needs. False if scenes proved damaged, so that it needs something else."""
        self._retry_damaged()
        if not self._damaged:
            self._dispatch(self._missing_tasks())
        return not self._damaged

    def _drop(self, scene: str, reason: str) -> None:
        self.progress.note(f"Dropping scene {scene}: {reason}")
        self._damaged[scene] = reason
        self.pipeline.plan.check_budget(self._damaged)

    def _missing_tasks(self) -> list[Task]:
        tasks = TaskList(self.work, persist(self.work.finished))
        self.pipeline.add_tasks(tasks, self.latest.stale(self.pipeline))
        self._announce(tasks)
        return tasks.tasks

    def _retry_damaged(self) -> None:
        """Scenes that the last version dropped go first and alone. If still damaged, nothing else may be due."""
        skipped, used = ({s["id"] for s in self.latest.inputs.get(kind, ())} for kind in ("skipped_scenes", "scenes"))
        if not (suspects := (skipped - used) & {scene.id for _, scene in self.pipeline.plan.all_scenes()}):
            return
        tasks = self._missing_tasks()
        wanted = {position for position, task in enumerate(tasks) if task.scene in suspects}
        for position in reversed(range(len(tasks))):
            wanted.update(tasks[position].after if position in wanted else ())
        idle = Task(HOUSEKEEPING, "left for later", None)
        self._dispatch([task if position in wanted else idle for position, task in enumerate(tasks)])

    def _publish(self) -> Result:
        draft = Draft(self._repository, self.pipeline, self.latest, self.work)
        self._announce(draft.tasks)
        self._dispatch(draft.tasks.tasks, draft.merge)
        finished = persist(self.work.finished)

        def read_notes(keys: Iterable[str]) -> dict[str, Any]:
            return persist(partial(self.work.notes, finished.intersection(keys)))

        record = make_record(self.pipeline, draft.tag, draft.contents, read_notes)
        draft.commit(self.lock, *record)
        return self._result(record.summary, record.inputs, is_new=True)

    def _dispatch(self, tasks: list[Task], collect: Callable[[Any], None] = lambda result: None) -> None:
        def receive(result: Any) -> None:
            self.lock.check()
            collect(result)

        if needs := self._needs:
            tasks = [replace(task, call=task.call and partial(needs.met_by_worker, task.call)) for task in tasks]
        dispatch(self._client, tasks, self.progress, self.effort, receive, self._drop)

    def _announce(self, tasks: TaskList) -> None:
        counts = tasks.counts()
        for stage, total in (tasks.totals | counts).items():
            self.totals[stage] = total
            self.progress.expect(stage, counts[stage], max(total - counts[stage], 0))

    def _result(self, summary: dict, inputs: dict, *, is_new: bool) -> Result:
        read = self.effort.inputs.plus(traffic.take())
        return Result(
            output=self.pipeline.plan.job.output,
            version=summary["version"],
            is_new=is_new,
            tasks_run=self.effort.tasks_run,
            tasks_reused=max(self.totals.total() - self.effort.tasks_run, 0),
            skipped_scenes=inputs["skipped_scenes"],
            hectares=summary["hectares"],
            warnings=summary["warnings"],
            requests=read.requests,
            bytes_read=read.bytes_read,
            seconds_waiting=round(read.seconds_waiting, 2),
        )


def _try_one_read(plan: Plan) -> None:
    """Wrong credentials should stop a run before it starts. A damaged scene is left to the budget."""
    try:
        for _, scene in islice(plan.all_scenes(), 1):
            try_read(scene)
    except SceneError:
        return


def _some_inputs(plan: Plan) -> list[Input]:
    """One file of each kind that workers read."""
    scenes = [members[0] for members in plan.scenes.values() if members]
    inputs = [Input(next(iter(scene.bands.values())).href, scene.access) for scene in scenes[:1] + scenes[-1:]]
    for granule in (modis.training_series.granules[0] for modis in plan.modis[:1]):
        inputs.append(Input(next(iter(granule.hrefs.values())), granule.access))
    tiles = next(iter(plan.references.values())).tiles[:1] + (plan.dem.tiles[:1] if plan.dem else ())
    return inputs + [Input(tile.href, tile.access) for tile in tiles]
