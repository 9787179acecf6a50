"""What a run returns."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Result:
    """The outcome of a run.

    Attributes
    ----------
    version : str
        The tag of the version that holds this job's result, such as "v2".
    is_new : bool
        False if the cube already held it.
    skipped_scenes : list of dict
        The `id` and `reason` of each scene that was damaged or too cloudy.
    hectares : dict
        Mapped areas, under "epochs" and "periods", by name and then by class.
    requests, bytes_read : int
        What the client and the workers fetched of inputs on servers and in buckets. Files on a disk are not counted.
    seconds_waiting : float
        How long work stood still for those inputs, added up over all tasks.
    """

    output: str
    version: str
    is_new: bool
    tasks_run: int
    tasks_reused: int
    skipped_scenes: list[dict[str, str]]
    hectares: dict[str, Any]
    warnings: list[str]
    requests: int = 0
    bytes_read: int = 0
    seconds_waiting: float = 0.0
