"""A cube whose versions hold planted alerts."""

import numpy as np

import canopycube
from canopycube.cube.schema import NO_DAY, LossStatus
from tests.analysis.cubes import FOREST, OPEN, utm_grid, write_cube

PIXEL_HA = 0.09 / 0.9996**2


def day(text):
    return np.datetime64(text, "D").astype(int)


class Watched:
    """Forest in 2019, and in 2020 whatever has been cleared so far. Its newest scene is of 1 August 2020."""

    def __init__(self, path, shape=(40, 40), title="watched"):
        self.path, self.title, self.grid = path, title, utm_grid(*shape)
        self.layers = {name: np.zeros(shape, "uint8") for name in ("alert_status", "alert_views")}
        days = ("alert_last_forest", "alert_first_seen", "alert_confirmed", "last_seen", "loss_by")
        self.layers |= {name: np.full(shape, NO_DAY, "int32") for name in days}

    def clear(self, place, on):
        first = self.layers["loss_by"][place]
        self.layers["loss_by"][place] = np.where(first == NO_DAY, day(on), first)
        self._set(place, status=LossStatus.PROVISIONAL, views=1, confirmed=NO_DAY)
        return self._set(place, last_forest=day(on) - 16, first_seen=day(on))

    def confirm(self, place, on):
        return self._set(place, status=LossStatus.CONFIRMED, views=3, confirmed=day(on))

    def withdraw(self, place):
        self.layers["loss_by"][place] = NO_DAY
        return self._set(place, status=0, views=0, last_forest=NO_DAY, first_seen=NO_DAY, confirmed=NO_DAY)

    def see(self, place, on):
        self.layers["last_seen"][place] = day(on)
        return self

    def publish(self):
        after = np.where(self.layers["alert_status"], OPEN, FOREST)
        states = np.array([np.full_like(after, FOREST), after])
        return canopycube.open(write_cube(self.path, states, (2019, 2020), title=self.title, more=self.layers))

    def _set(self, place, **values):
        for name, value in values.items():
            self.layers[f"alert_{name}"][place] = value
        return self
