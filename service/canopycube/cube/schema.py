"""Format 1 of the cube: its variables, their types and their meanings."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from canopycube.geo import CHUNK
from canopycube.sources.scene import BANDS

FORMAT = 1
OVERVIEW_STEP = 4
FOREST_LIKELIHOOD = 50
# Change is mapped only between epochs that have this much `evidence`, in clear views.
ENOUGH_EVIDENCE = 0.5
EVIDENCE_UNITS = 10
TIME_ATTRS = {"units": "days since 1970-01-01", "calendar": "proleptic_gregorian"}
NO_DAY = -(2**31)
# Shown as red, green and blue.
FALSE_COLOUR_BANDS = ("swir1", "nir", "red")


class Change(IntEnum):
    UNOBSERVED = 0
    STABLE_FOREST = 1
    STABLE_NON_FOREST = 2
    LOSS = 3
    GAIN = 4
    WATER = 5


class Quality(IntEnum):
    """How likely it is that cloud or shadow spoils the chosen observation."""

    HIGH = 1
    BUFFER = 2
    MEDIUM = 3
    LOW = 4


class ForestKind(IntEnum):
    """Whether forest was ever seen open in the cube's own scenes. Undisturbed is not the same as primary."""

    NONE = 0
    UNDISTURBED = 1
    REGROWTH = 2


class LossStatus(IntEnum):
    NONE = 0
    PROVISIONAL = 1
    CONFIRMED = 2


@dataclass(frozen=True)
class Variable:
    """A layer of the cube. `axis` is its dimension before y and x: "epoch", "period" or none.

    A layer that maps are drawn from `has_overviews`, so that a large cube can be shown whole.
    """

    name: str
    axis: str | None
    dtype: str
    fill: int
    long_name: str
    attrs: dict[str, Any] = field(default_factory=dict)
    has_overviews: bool = False

    @property
    def dims(self) -> tuple[str, ...]:
        return (self.axis, "y", "x") if self.axis else ("y", "x")


def percent(name: str, axis: str, long_name: str, *, has_overviews: bool = True) -> Variable:
    return Variable(name, axis, "uint8", 255, long_name, {"units": "percent", "valid_range": [0, 100]}, has_overviews)


def classes(
    name: str, axis: str | None, long_name: str, legend: type[IntEnum], *, has_overviews: bool = True
) -> Variable:
    flags = {"flag_values": [int(c) for c in legend], "flag_meanings": " ".join(c.name.lower() for c in legend)}
    return Variable(name, axis, "uint8", 255, long_name, flags, has_overviews)


EPOCH_VARIABLES = (
    percent("forest_likelihood", "epoch", "forest likelihood; forest is 50 and above"),
    classes("quality", "epoch", "presence of cloud or shadow in the chosen observation", Quality, has_overviews=False),
    percent("cloud_likelihood", "epoch", "cloud likelihood of the chosen observation", has_overviews=False),
    percent("shadow_likelihood", "epoch", "shadow likelihood of the chosen observation", has_overviews=False),
    Variable("clear_count", "epoch", "uint8", 255, "clear observations in the epoch", has_overviews=True),
    Variable(
        "evidence",
        "epoch",
        "uint8",
        255,
        "how well the pixel was seen, in clear views",
        {"scale_factor": 1 / EVIDENCE_UNITS},
        has_overviews=True,
    ),
    classes("forest_kind", "epoch", "whether the forest was never seen disturbed, or is regrowth", ForestKind),
    Variable("date", "epoch", "int32", NO_DAY, "day of the chosen acquisition", TIME_ATTRS),
    *(
        Variable(
            band,
            "epoch",
            "int16",
            -32768,
            f"normalized {band} reflectance",
            {"scale_factor": 0.0001},
            band in FALSE_COLOUR_BANDS,
        )
        for band in BANDS
    ),
    Variable(
        "water",
        "epoch",
        "uint8",
        255,
        "open water",
        {"flag_values": [0, 1], "flag_meanings": "land water"},
        has_overviews=True,
    ),
)
LAST_SEEN = Variable("last_seen", None, "int32", NO_DAY, "day of the last usable view", TIME_ATTRS)
CHANGE_VARIABLES = (
    percent("loss_likelihood", "period", "forest loss likelihood", has_overviews=False),
    classes("change", "period", "change since the last observed state", Change),
    Variable("loss_after", None, "int32", NO_DAY, "day last seen as forest before the first loss", TIME_ATTRS),
    Variable("loss_by", None, "int32", NO_DAY, "day first seen cleared", TIME_ATTRS),
    Variable("loss_year", None, "uint16", 65535, "year of loss_by; 0 for no loss", has_overviews=True),
    classes("loss_status", "period", "whether later views have confirmed the loss", LossStatus),
    classes("lost_forest", "period", "the kind of forest that was lost", ForestKind),
    classes("alert_status", None, "whether the latest loss is confirmed", LossStatus),
    Variable("alert_last_forest", None, "int32", NO_DAY, "day last seen as forest before the latest loss", TIME_ATTRS),
    Variable("alert_first_seen", None, "int32", NO_DAY, "day on which the latest loss was first seen", TIME_ATTRS),
    Variable("alert_confirmed", None, "int32", NO_DAY, "day on which the latest loss was confirmed", TIME_ATTRS),
    Variable("alert_views", None, "uint8", 255, "views that have shown the latest loss"),
)


def overview_factors(shape_yx: tuple[int, int]) -> list[int]:
    """The decimations at which a cube of this shape has overviews: 4, 16, ... until one chunk holds it."""
    factors = []
    factor = 1
    while max(shape_yx) > CHUNK * factor:
        factor *= OVERVIEW_STEP
        factors.append(factor)
    return factors
