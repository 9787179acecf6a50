"""The figures that split forest by its kind, and loss by the kind of forest and by its status."""

from collections.abc import Container, Iterator

from numpy.typing import NDArray

from canopycube.analysis.windows import Window
from canopycube.cube.schema import ForestKind, LossStatus

# For each variable, the column of each of its classes.
Splits = dict[str, dict[int, str]]
FOREST_SPLITS: Splits = {
    "forest_kind": {ForestKind.UNDISTURBED: "undisturbed_forest_ha", ForestKind.REGROWTH: "regrowth_forest_ha"}
}
LOSS_SPLITS: Splits = {
    "lost_forest": {ForestKind.UNDISTURBED: "undisturbed_loss_ha", ForestKind.REGROWTH: "regrowth_loss_ha"},
    "loss_status": {LossStatus.CONFIRMED: "confirmed_loss_ha", LossStatus.PROVISIONAL: "provisional_loss_ha"},
}


def split_columns(splits: Splits, variables: Container) -> tuple[str, ...]:
    """The columns that a cube with these variables has."""
    return tuple(column for name, columns in splits.items() if name in variables for column in columns.values())


def split_areas(splits: Splits, window: Window, step: str, hectares: NDArray) -> Iterator[tuple[str, NDArray]]:
    """Share out `hectares`, which are those of the forest or of the loss, among the columns."""
    for name, columns in splits.items():
        if name in window.reader.variables and hectares.any():
            classes = window.read(name, step)
            for kind, column in columns.items():
                yield column, hectares * (classes == int(kind))
