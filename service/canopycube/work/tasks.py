"""Tasks, and the order among them."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

RELEASE = "release"
_MODIS_STAGES = ("modis", "training", "fit modis", "map modis", "mosaic")
# In the order that they are shown. Releasing is housekeeping, and is not counted.
STAGES = (
    *_MODIS_STAGES,
    "register",
    "align",
    "reference",
    "match",
    "stage",
    "fit",
    "composite",
    "fit change",
    "change",
    "publish",
    "overview",
)


@dataclass(frozen=True, slots=True)
class Task:
    """`after` holds the positions of earlier tasks that must finish first. A task without a call only waits."""

    stage: str
    name: str
    call: Callable[[], Any] | None
    after: tuple[int, ...] = ()
    scene: str | None = None


@dataclass
class TaskList:
    tasks: list[Task] = field(default_factory=list)
    reused: Counter[str] = field(default_factory=Counter)
    _maker_of: dict[str, int] = field(default_factory=dict)

    def add(
        self,
        stage: str,
        call: Callable[[], Any] | None,
        *,
        makes: Sequence[str],
        needs: Iterable[str] = (),
        scene: str | None = None,
    ) -> None:
        """A needed key that no earlier task makes is taken to be finished already."""
        after = tuple({self._maker_of[key] for key in needs if key in self._maker_of})
        self._maker_of |= dict.fromkeys(makes, len(self.tasks))
        self.tasks.append(Task(stage, makes[0], call, after, scene))

    def add_barrier(self, name: str, needs: Iterable[str]) -> None:
        self.add(RELEASE, None, makes=[name], needs=needs)

    def counts(self) -> Counter[str]:
        return Counter(task.stage for task in self.tasks if task.stage != RELEASE)
