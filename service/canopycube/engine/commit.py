"""Making a version: the workers' forks merged into one commit, and its tag."""

import re
import uuid
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import icechunk
import shapely
import zarr
from zarr.abc.store import RangeByteRequest

from canopycube.cube import views
from canopycube.cube.chunks import read_chunks
from canopycube.cube.layout import Layout, lay_out_variables, write_coordinates, write_document
from canopycube.cube.repository import find_repository, with_split_manifests
from canopycube.cube.schema import FORMAT, OVERVIEW_STEP
from canopycube.cube.versions import Version, latest_version, read_document, tagged_commit
from canopycube.engine.lock import Lock
from canopycube.errors import BusyError, CanopyCubeError, InputError
from canopycube.geo.blocks import Block, tiles_of
from canopycube.io.failures import lasting_failure, may_pass
from canopycube.io.retry import persist
from canopycube.pipelines.pipeline import Pipeline
from canopycube.pipelines.publish import VIEWS, BlockUpdate, Published, Publishing, publish_overview, publish_tile
from canopycube.planning.plan import Plan
from canopycube.work.keys import digest
from canopycube.work.store import WorkStore
from canopycube.work.tasks import TaskList

_CHECKED_AT_ONCE = 256
# For each block and slot: the hash of its content, and its hectares by class.
Contents = dict[Block, dict[str, tuple[str, dict[str, float]]]]


@dataclass(frozen=True)
class Latest:
    """The cube as a run finds it."""

    version: Version | None
    contents: Contents
    inputs: dict[str, Any]
    view_days: Sequence[int] = ()

    def stale(self, pipeline: Pipeline) -> dict[Block, list[str]]:
        """The slots that the next version must write or empty."""
        stale = {block: list(slots) for block, slots in self.contents.items() if block not in pipeline.contents}
        for block, slots in pipeline.contents.items():
            held = self.contents.get(block, {})
            if differing := [slot for slot, content in slots.items() if slot not in held or held[slot][0] != content]:
                stale[block] = differing
        return stale


def extendable_version(plan: Plan) -> tuple[icechunk.Repository, Version] | None:
    """The cube's latest version, if it has one. Raises InputError if the plan cannot add to it."""
    if (repository := find_repository(plan.job.output)) is None:
        return None
    _refuse_foreign_commit(repository, plan.job.output)
    if (latest := latest_version(repository)) is None:
        return None
    if latest.summary["canopycube_format"] > FORMAT:
        raise InputError(f"{plan.job.output} was written in a later cube format. Upgrade canopycube to add to it.")
    store = repository.readonly_session(snapshot_id=latest.snapshot).store
    _refuse_another_grid(plan, latest.summary["grid"], zarr.open_array(store, path="spatial_ref", mode="r").attrs)
    return repository, latest


def find_latest(plan: Plan) -> Latest:
    """Also finishes the tagging for a run that died just after its commit."""
    if (found := extendable_version(plan)) is None:
        return Latest(None, {}, {})
    repository, latest = found
    _tag(repository, latest.tag, latest.snapshot)
    store = repository.readonly_session(snapshot_id=latest.snapshot).store
    contents = {Block(row, col): slots for row, col, slots in read_document(store, "blocks")}
    return Latest(latest, contents, read_document(store, "inputs"), views.days_with_views(store))


def grid_summary(plan: Plan) -> dict[str, Any]:
    assert plan.grid.crs is not None
    return {
        "crs": plan.grid.crs.proj.name,
        "transform": list(plan.grid.transform[:6]),
        "shape": list(plan.grid.shape.yx),
    }


class Draft:
    """The next version, which no reader sees until `commit`. Run its `tasks`, and `merge` what each returns."""

    def __init__(self, repository: icechunk.Repository, pipeline: Pipeline, latest: Latest, work: WorkStore) -> None:
        self._pipeline = pipeline
        job = pipeline.plan.job
        self.tag = f"v{latest.version.number + 1 if latest.version else 1}"
        self._repository = with_split_manifests(repository, pipeline.plan.grid.shape.yx)
        self._layout = Layout(pipeline.plan.grid, job.epochs, job.periods, pipeline.variables, pipeline.view_days)
        self._session, fork = persist(self._laid_out)
        self._base = self._session.snapshot_id
        if persist(partial(latest_version, repository)) != latest.version:
            raise _overtaken()
        self._session.merge(fork)
        layers_of = {slot: pipeline.layers_of(slot) for slot in pipeline.sources(pipeline.plan.block_list[0])}
        if VIEWS in layers_of:
            layers_of[VIEWS] = [f"{views.PATH}@{day}" for day in latest.view_days]
        # Tasks of a run that was killed may still be writing their own thumbnails.
        self._settings = Publishing(fork, self._layout, f"thumbnails/{digest(uuid.uuid4())}", layers_of)
        self._chunks_to_check: list[str] = []
        self.contents: Contents = {
            block: {slot: held for slot, held in latest.contents.get(block, {}).items() if slot in slots}
            for block, slots in pipeline.contents.items()
        }
        self.tasks = self._tasks(TaskList(work), latest.stale(pipeline))

    def merge(self, published: Published) -> None:
        self._session.merge(published.fork)
        self._chunks_to_check += [published.written_chunk] if published.written_chunk else []
        for block, slots in published.hectares.items():
            if block in self.contents:
                self.contents[block] |= {
                    slot: (self._pipeline.contents[block][slot], areas) for slot, areas in slots.items()
                }

    def commit(self, lock: Lock, attrs: dict[str, Any], summary: dict[str, Any], inputs: dict[str, Any]) -> None:
        store = self._session.store
        for start in range(0, len(self._chunks_to_check), _CHECKED_AT_ONCE):
            persist(partial(_read_back, store, self._chunks_to_check[start : start + _CHECKED_AT_ONCE]))
        persist(partial(write_coordinates, store, self._layout, attrs))
        persist(partial(write_document, store, "inputs", inputs))
        persist(partial(write_document, store, "outline", self._pipeline.plan.region.__geo_interface__))
        persist(partial(write_document, store, "blocks", [[*block, slots] for block, slots in self.contents.items()]))
        snapshot = persist(partial(self._commit_once, lock, summary))
        persist(partial(_tag, self._repository, self.tag, snapshot))

    def _laid_out(self) -> tuple[icechunk.Session, Any]:
        # Workers need the new arrays, and Icechunk 1 cannot fork a session that has changes; so the fork gets them.
        session = self._repository.writable_session("main")
        fork = session.fork()
        lay_out_variables(fork.store, self._layout)
        return session, fork

    def _commit_once(self, lock: Lock, summary: dict[str, Any]) -> str:
        """A commit can land and yet lose its answer, so the branch decides whether it did."""
        if self._repository.lookup_branch("main") == self._base:
            # Whoever took the lock over may have cleaned away the chunks that this commit names.
            lock.confirm()
            with suppress(icechunk.ConflictError):
                return self._session.commit(f"{self.tag}: {summary['name']}", metadata=summary)
        tip = next(iter(self._repository.ancestry(branch="main")))
        if tip.metadata.get("key") != summary["key"] or tip.metadata["version"] != self.tag:
            raise _overtaken()
        return tip.id

    def _tasks(self, tasks: TaskList, stale: dict[Block, list[str]]) -> TaskList:
        plan, settings = self._pipeline.plan, self._settings
        for tile in tiles_of({**plan.blocks, **stale}, plan.job.compute.tile):
            updates = {block: update for block in tile if (update := self._update(block, stale.get(block, []))).slots}
            if updates:
                makes = [settings.thumbnail_key(1, block) for block in updates]
                tasks.add("publish", publish_tile, settings, updates, makes=makes)
            tasks.totals["publish"] += 1
        changed = [block for block, slots in stale.items() if self._update(block, slots).slots.keys() - {VIEWS}]
        for factor in self._layout.factors:
            parents = defaultdict(list)
            for block in changed:
                parents[block.parent(OVERVIEW_STEP)].append(block)
            for parent, children in parents.items():
                needs = [settings.thumbnail_key(factor // OVERVIEW_STEP, child) for child in children]
                makes = [settings.thumbnail_key(factor, parent)]
                tasks.add("overview", publish_overview, settings, factor, parent, children, makes=makes, needs=needs)
            tasks.totals["overview"] += len(parents)
            changed = list(parents)
        return tasks

    def _update(self, block: Block, slots: list[str]) -> BlockUpdate:
        plan = self._pipeline.plan
        if block in plan.blocks:
            return BlockUpdate(plan.blocks[block], {slot: self._pipeline.reader(block, slot) for slot in slots})
        return BlockUpdate(shapely.Polygon(), {slot: None for slot in slots if slot in self._settings.layers_of})


def _overtaken() -> BusyError:
    return BusyError("Another run published to this cube meanwhile. Run the same command again to add to it.")


def _read_back(store: icechunk.IcechunkStore, chunks: list[str]) -> None:
    """A worker that wrote to a disk of its own, or whose changes were not merged, would leave a hole in the cube."""
    try:
        if None not in read_chunks(store, chunks, RangeByteRequest(0, 1)):
            return
    except icechunk.IcechunkError as error:
        if lasting_failure(error) or (may_pass(error) and not re.search("not ?found|NoSuchKey", str(error), re.I)):
            raise
    raise CanopyCubeError(
        "A chunk that a worker wrote is not in the cube's storage, so nothing was published. "
        "Check that every worker sees the same `output`, and run the same command again."
    )


def _tag(repository: icechunk.Repository, tag: str, snapshot: str) -> None:
    try:
        if tagged_commit(repository, tag) is None:
            repository.create_tag(tag, snapshot)
    except icechunk.IcechunkError as error:
        # A tag that was deleted cannot be made again. Versions are found by their commits, so it is not missed.
        if "already exists" not in str(error):
            raise


def _refuse_foreign_commit(repository: icechunk.Repository, output: str) -> None:
    """A new version keeps every chunk that it takes to be current, and removes arrays that it does not know."""
    tip = next(iter(repository.ancestry(branch="main")))
    if tip.parent_id is not None and "canopycube_format" not in tip.metadata:
        raise InputError(
            f"The last commit at {output} ({tip.message!r}) was not made by canopycube, and was left untouched. "
            "Give the job a new `output`, or move that commit to a branch other than main."
        )


def _refuse_another_grid(plan: Plan, stored: dict[str, Any], mapping: Any) -> None:
    wanted = grid_summary(plan)
    differences = {
        "CRS": plan.grid.crs != mapping["crs_wkt"],
        "resolution": wanted["transform"][0] != stored["transform"][0],
        "extent": (wanted["transform"], wanted["shape"]) != (stored["transform"], stored["shape"]),
    }
    if what := next((name for name, differs in differences.items() if differs), None):
        height, width = stored["shape"]
        raise InputError(
            f"The job has another {what} than the cube at {plan.job.output} ({stored['crs']}, "
            f"{stored['transform'][0]:g} m, {width} × {height} pixels), and a cube's grid never changes. Give the job "
            "a new `output`, or restore its region and [grid]; `canopycube info` prints the cube's job."
        )
