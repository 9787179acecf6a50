"""A block's stored views in date order, read back in bounded memory."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from canopycube.cube import views as cube_views
from canopycube.geo.blocks import Block
from canopycube.pipelines.optical.view import DEPTHS, DTYPES, StoredView, file_of
from canopycube.work.chunks import decode
from canopycube.work.days import UNIX_DAY_ZERO
from canopycube.work.store import Layers, WorkStore, decoding
from canopykernels.forest.openness import OPENNESS_UNITS
from canopykernels.timeline.seasons import green_days
from canopykernels.timeline.votes import CLEAR, HIDDEN, OPENNESS, WEIGHT, Days, abstention, count_once

# With more views than this, a block is worked on in strips of rows, which keeps its votes under 30 MB.
_VIEWS_HELD_WHOLE = 32
_READ_AT_ONCE = 16


class ViewSequence:
    """The views that hold pixels of one block.

    Parameters
    ----------
    side : int
        That of the block with its halo.
    by_epoch : sequence
        The views that may touch the block, for each epoch in turn.
    notes : mapping
        The notes of those views, by key.
    """

    def __init__(
        self,
        work: WorkStore,
        block: Block,
        side: int,
        by_epoch: Sequence[Sequence[StoredView]],
        notes: Mapping[str, Any],
    ) -> None:
        self._work = work
        self._side = side
        found = [
            (view, epoch, notes[view.key]["blocks"].index(list(block)))
            for epoch, views in enumerate(by_epoch)
            for view in views
            if list(block) in notes[view.key]["blocks"]
        ]
        self._chunks = [(view.key, position) for view, _, position in found]
        numbers = np.array([view.day for view, _, _ in found], np.int64)
        contrast = np.array([notes[view.key]["contrast"] for view, _, _ in found], float)
        of_place = defaultdict(list)
        for position, (view, _, _) in enumerate(found):
            of_place[view.place].append(position)
        is_green = np.zeros(len(found), bool)
        for positions in of_place.values():
            is_green[positions] = green_days(numbers[positions], contrast[positions])
        self.days = Days(numbers, np.array([epoch for _, epoch, _ in found], np.int64), is_green)

    def apply(self, kernel: Callable[[NDArray[np.int8], Days, slice], NDArray]) -> NDArray:
        """Return `kernel(votes, days, rows)` for the whole block, from as many strips of rows as memory asks for."""
        side = self._side
        if not self._chunks:
            nothing = Days(np.zeros(1, np.int64), np.zeros(1, np.int64), np.zeros(1, bool))
            return kernel(abstention((side, side))[None], nothing, slice(0, side))
        encoded = self._work.read_files(file_of(key, "votes", position) for key, position in self._chunks)
        height = -(-side // -(-len(encoded) // _VIEWS_HELD_WHOLE))
        strips = []
        for top in range(0, side, height):
            rows = slice(top, min(top + height, side))
            votes = np.empty((len(encoded), 3, rows.stop - top, side), np.int8)
            for vote, chunk, (key, _) in zip(votes, encoded, self._chunks):
                vote[:] = _decoded(key, "votes", chunk, side)[:, rows]
            count_once(votes, self.days.number)
            strips.append(kernel(votes, self.days, rows))
        return strips[0] if len(strips) == 1 else np.concatenate(strips, axis=-2)

    def each(self, array: str, positions: Sequence[int] | None = None) -> Iterator[NDArray]:
        """Yield the "votes" or the "bands" of all views, or of some, one at a time."""
        chunks = self._chunks if positions is None else [self._chunks[position] for position in positions]
        for start in range(0, len(chunks), _READ_AT_ONCE):
            batch = chunks[start : start + _READ_AT_ONCE]
            for (key, _), chunk in zip(batch, self._work.read_files(file_of(key, array, at) for key, at in batch)):
                yield _decoded(key, array, chunk, self._side)


def daily_openness(
    block: Block, side: int, by_epoch: Sequence[Sequence[StoredView]], work: WorkStore
) -> Iterator[Layers]:
    """Yield a block's layers of the cube's record of views, a few days at a time."""
    notes = work.notes(view.key for views in by_epoch for view in views)
    sequence = ViewSequence(work, block, side, by_epoch, notes)
    layers: dict[str, NDArray] = {}
    for day, same_day in groupby(zip(sequence.days.number.tolist(), sequence.each("votes")), lambda pair: pair[0]):
        best, *others = (vote for _, vote in same_day)
        for other in others:
            best = np.where(other[WEIGHT] > best[WEIGHT], other, best)
        openness = best[OPENNESS] / np.float32(OPENNESS_UNITS)
        stored = cube_views.encode_view(openness, best[WEIGHT] > HIDDEN, best[WEIGHT] == CLEAR)
        layers[f"{cube_views.VARIABLE.name}@{day + UNIX_DAY_ZERO}"] = stored
        if len(layers) == _READ_AT_ONCE:
            yield layers
            layers = {}
    yield layers


def _decoded(key: str, array: str, chunk: bytes, side: int) -> NDArray:
    with decoding(key):
        return decode(chunk, (DEPTHS[array], side, side), DTYPES[array])
