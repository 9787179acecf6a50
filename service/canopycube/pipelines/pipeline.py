"""What the engine asks of a pipeline."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from canopycube.cube.schema import Variable
from canopycube.geo.blocks import Block
from canopycube.pipelines.publish import SlotReader, publish_tile
from canopycube.planning.plan import Plan
from canopycube.work.code import code_of
from canopycube.work.keys import digest, make_key
from canopycube.work.store import WorkStore
from canopycube.work.tasks import TaskList

# Returns the notes of those of some keys that are finished.
ReadNotes = Callable[[Iterable[str]], dict[str, Any]]
# For each block, the slots of the cube that must be written.
Stale = Mapping[Block, Sequence[str]]


class Description(NamedTuple):
    """A pipeline's part of a version's record. `inputs` has at least `scenes` and `skipped_scenes`.

    `blame` names the inputs that may have been misread, and goes before all other warnings.
    """

    forest_definition: str
    inputs: dict[str, Any]
    warnings: list[str]
    blame: Sequence[str] = ()


class Pipeline(ABC):
    """The steps that turn a plan into the layers of a cube.

    Parameters
    ----------
    earlier : mapping
        The inputs that the cube's last version recorded. Its notes outlive the work store.
    """

    def __init__(self, plan: Plan, earlier: Mapping[str, Any]) -> None:
        self.plan = plan
        self.earlier = earlier

    @property
    @abstractmethod
    def variables(self) -> Sequence[Variable]:
        """The layers that the cube gets."""

    @property
    @abstractmethod
    def method(self) -> str:
        """A hash of the code of all the steps."""

    @abstractmethod
    def sources(self, block: Block) -> dict[str, str]:
        """The key of the result that fills each of a block's slots."""

    @abstractmethod
    def layers_of(self, slot: str) -> list[str]:
        """The layers that a slot must fill, each named `variable` or `variable@step`."""

    @abstractmethod
    def reader(self, block: Block, slot: str) -> SlotReader:
        """The call with which a worker gets the layers of one of a block's slots. Its keywords enter the hash."""

    @abstractmethod
    def add_tasks(self, tasks: TaskList, stale: Stale) -> None:
        """Add the tasks that the stale slots still need, and give each stage's total."""

    @abstractmethod
    def describe(self, read_notes: ReadNotes, hectares: Counter[str]) -> Description:
        """What a version records, once all tasks have run. `hectares` go by class and step, as in `forest@0`."""

    @property
    def view_days(self) -> list[int]:
        """The days, counted from 1970, of the cube's record of views."""
        return []

    @property
    def unsettled(self) -> list[str]:
        """The results whose notes decide other keys, and are not yet known. They are made first, and alone."""
        return []

    @property
    def settling_keys(self) -> set[str]:
        """The keys of all that settling makes, known or not."""
        return set()

    def add_settling_tasks(self, tasks: TaskList) -> None:
        """Add the tasks that make the `unsettled` results."""
        return

    def knowing(self, notes: Mapping[str, Any]) -> "Pipeline":
        """This pipeline with the notes of some `unsettled` results."""
        return self

    def without(self, damaged: Mapping[str, str]) -> "Pipeline":
        """This pipeline with some scenes dropped, for the reasons given."""
        return type(self)(self.plan.without(damaged), self.earlier)

    def reusable(self, work: WorkStore) -> set[str]:
        """The keys of all the results that this version is made from, and so that the next one may need."""
        tasks = TaskList(work)
        self.add_tasks(tasks, {block: list(slots) for block, slots in self.contents.items()})
        return self.settling_keys.union(tasks.made())

    def missing_results(self, tasks: TaskList, stale: Stale) -> set[str]:
        """The keys that the stale slots are filled from, and that the work store lacks."""
        blocks = (block for block in stale if block in self.plan.blocks)
        keys = (key for block in blocks for slot, key in self.sources(block).items() if slot in stale[block])
        return set(filter(tasks.lacks, keys))

    @cached_property
    def contents(self) -> dict[Block, dict[str, str]]:
        """A hash of what the cube holds in each slot of each block."""
        first = self.plan.block_list[0]
        readers = {slot: self.reader(first, slot) for slot in self.sources(first)}
        written = {
            slot: make_key("published", publish_tile, code_of(reader.func), reader.keywords, self.variables)
            for slot, reader in readers.items()
        }
        contents = {}
        for block, part in self.plan.blocks.items():
            outline = None if part is None else digest(part.wkb_hex)
            contents[block] = {slot: digest(written[slot], key, outline) for slot, key in self.sources(block).items()}
        return contents

    @cached_property
    def version_key(self) -> str:
        """A hash that is equal for two jobs that would give the same cube."""
        job = self.plan.job
        return digest(list(self.contents.items()), job.name, job.epochs, sorted(self.plan.damaged))
