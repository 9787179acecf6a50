"""The variables that a cube gains with `[degradation] enabled = true`."""

from enum import IntEnum

from canopycube.cube.schema import Variable, classes, percent

FRACTIONS = ("vegetation_fraction", "soil_fraction", "shade_fraction")
MNDFI_UNITS = 1000


class Degradation(IntEnum):
    UNOBSERVED = 0
    UNCHANGED_FOREST = 1
    OUTSIDE_STANDING_FOREST = 2
    DEGRADED = 3
    REGENERATED = 4


def degradation_variables(*, has_periods: bool) -> tuple[Variable, ...]:
    index = "modified normalized difference fraction index"
    by_epoch = (
        *(percent(name, "epoch", f"unmixed share of {name.partition('_')[0]}") for name in FRACTIONS),
        Variable("mndfi", "epoch", "int16", -32768, index, {"scale_factor": 1 / MNDFI_UNITS}, has_overviews=True),
    )
    by_period = classes("degradation", "period", "damage and recovery inside standing forest", Degradation)
    return (*by_epoch, by_period) if has_periods else by_epoch
