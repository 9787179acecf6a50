"""Tasks, and the one builder of the order among them."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import dataclass
from functools import partial
from typing import Any

from canopycube.work.store import WorkStore

# The stage of tasks that only wait or tidy up. They are not counted.
HOUSEKEEPING = "housekeeping"


@dataclass(frozen=True, slots=True)
class Task:
    """One call on a worker.

    `after` holds the positions of earlier tasks that must finish first. A task without a call only waits. `scene` is
    the one to drop if the task finds it damaged.
    """

    stage: str
    name: str
    call: Callable[[], Any] | None
    after: tuple[int, ...] = ()
    scene: str | None = None


class TaskList:
    """The tasks that make what a work store lacks. A step adds the tasks of its inputs first, and then its own."""

    def __init__(self, work: WorkStore, finished: Set[str] = frozenset()) -> None:
        self.work = work
        self.tasks: list[Task] = []
        # How many tasks each stage has in a run from scratch, in the order in which stages are shown.
        self.totals: Counter[str] = Counter()
        self._finished = finished
        self._maker_of: dict[str, int] = {}

    def lacks(self, key: str) -> bool:
        """Whether a result is neither finished nor made by a task so far."""
        return key not in self._finished and key not in self._maker_of

    def add(
        self,
        stage: str,
        body: Callable[..., Any] | None,
        *arguments: Any,
        makes: Sequence[str],
        needs: Iterable[str | None] = (),
        scene: str | None = None,
    ) -> None:
        """Add the call `body(work, *arguments)`. A needed key that no earlier task makes is taken to be finished."""
        after = tuple({self._maker_of[key] for key in needs if key in self._maker_of})
        self._maker_of |= dict.fromkeys(makes, len(self.tasks))
        self.tasks.append(Task(stage, makes[0], body and partial(body, self.work, *arguments), after, scene))

    def add_barrier(self, name: str, needs: Iterable[str]) -> None:
        """Give one name to many results, so that each task that needs them all waits for one."""
        self.add(HOUSEKEEPING, None, makes=[name], needs=needs)

    def made(self) -> Set[str]:
        """The keys that the tasks make."""
        return self._maker_of.keys()

    def counts(self) -> Counter[str]:
        return Counter(task.stage for task in self.tasks if task.stage != HOUSEKEEPING)
