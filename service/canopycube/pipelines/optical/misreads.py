"""The last guard before a commit: when imagery and reference disagree, which input is to blame?

Heavy clearing also makes them disagree, so disagreement alone never refuses a version. That takes something that land
cannot do: reflect what no vegetation does, trade forest and open land wholesale, or be the reverse of its map.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from statistics import median
from typing import Any, NamedTuple

from canopycube.errors import InputError, SceneError, UnreachableError
from canopycube.io.files import file_name
from canopycube.planning.plan import Plan
from canopycube.sources import Scene
from canopycube.sources.spectra import implausibility

# Agreement is the share of the reference's forest, or of its open land, that a scene shows as such. The two add up to
# about 1 for unrelated maps. The images of Porto Velho have over 0.9 of each.
_POOR_AGREEMENT = 0.6
_SOUND_AGREEMENT = 0.8
_UNRELATED_SUM = 1.15
_REVERSED_SUM = 0.8
_REVERSED_OPEN = 0.25
# Normalization moves forest to about 0.3 in the near infrared, and no canopy reflects twice that.
_IMPOSSIBLE_NIR_OFFSET = -0.3
# Pasture that passes for forest is brighter than this in swir1: by 0.11 at Porto Velho.
_PASTURE_SWIR1_OFFSET = -0.04
# Within this time, land does not both lose most of its forest and regrow on most of its fields.
_TOO_SOON_DAYS = 3 * 365
_MATERIAL_CHANGE = 0.1
# Scenes are opened again only for the worst few places.
_PLACES_EXAMINED = 4
_SCENES_EXAMINED = 3


class Finding(NamedTuple):
    text: str
    is_misread: bool = False


@dataclass(frozen=True)
class _Fit:
    """A scene's agreement with the reference, which is None for a class that the reference lacks there."""

    scene: Scene
    forest: float | None
    open: float | None
    offsets: Mapping[str, float]
    is_borrowed: bool

    @property
    def worst(self) -> float:
        return min((share for share in (self.forest, self.open) if share is not None), default=1.0)

    @property
    def is_sound(self) -> bool:
        return self.forest is not None and self.worst >= _SOUND_AGREEMENT and not self.is_too_bright

    @property
    def is_too_bright(self) -> bool:
        return self.offsets.get("nir", 0) < _IMPOSSIBLE_NIR_OFFSET

    @property
    def is_suspect(self) -> bool:
        return self.worst < _POOR_AGREEMENT or self.is_too_bright or (self.is_borrowed and self.forest is not None)

    @property
    def is_unrelated(self) -> bool:
        """Whether it shows real forest and open land, in places that have nothing to do with the reference's."""
        if self.forest is None or self.open is None or self.is_borrowed:
            return False
        is_real_forest = self.offsets.get("swir1", 0) > _PASTURE_SWIR1_OFFSET
        is_poor = self.forest < _SOUND_AGREEMENT and self.open < _POOR_AGREEMENT
        return is_real_forest and is_poor and self.forest + self.open < _UNRELATED_SUM


def check_for_misreads(plan: Plan, diagnostics: Mapping[str, Any], hectares: Counter[str]) -> list[str]:
    """Return warnings that name the input to blame, the gravest first.

    `diagnostics` go by a scene's id, and `hectares` by class and step, as in `loss@0`. Raises InputError for what is
    almost surely a misread, unless the job sets `publish_anyway`.
    """
    fits = {
        epoch: [_fit(scene, diagnostics[scene.id]) for scene in scenes if "model" in diagnostics[scene.id]]
        for epoch, scenes in plan.scenes.items()
    }
    of_scenes = list(_scene_findings(fits, hectares))
    findings = [finding for _, finding in of_scenes]
    findings += _reference_findings(plan, fits, explained={epoch for epoch, _ in of_scenes})
    findings.sort(key=lambda finding: not finding.is_misread)
    if findings and findings[0].is_misread and not plan.job.publish_anyway:
        raise InputError(
            f"{findings[0].text} Nothing was published, and finished work is kept. If the inputs are right after all, "
            "set publish_anyway = true and run again."
        )
    return [finding.text for finding in findings]


def _fit(scene: Scene, diagnostics: Mapping[str, Any]) -> _Fit:
    agreement = diagnostics["agreement"]
    is_borrowed = diagnostics["model"] != "own"
    return _Fit(scene, agreement["forest"], agreement["non_forest"], diagnostics["offsets"], is_borrowed)


def _scene_findings(fits: Mapping[str, list[_Fit]], hectares: Counter[str]) -> Iterator[tuple[str, Finding]]:
    sound = [fit for own in fits.values() for fit in own if fit.is_sound]
    for epoch, suspects in islice(_suspects_by_place(fits), _PLACES_EXAMINED):
        worst, step = suspects[0], list(fits).index(epoch)
        others = f" and {len(suspects) - 1} more of its place" if len(suspects) > 1 else ""
        subject = f"Epoch {epoch}: scene {worst.scene.id}{others}"
        peers = [fit for fit in sound if fit.scene.footprint.intersects(worst.scene.footprint)]
        peer = min(peers, key=lambda fit: abs(fit.scene.date - worst.scene.date), default=None)
        if all(reasons := [_impossibility(fit) for fit in suspects[:_SCENES_EXAMINED]]):
            yield epoch, Finding(f"{subject} cannot have been read rightly: {reasons[0]}.", is_misread=True)
        elif peer and all(fit.is_unrelated for fit in suspects):
            is_soon = abs(peer.scene.date - worst.scene.date).days <= _TOO_SOON_DAYS
            text = (
                f"{subject} shows forest in other places than both the reference and scene {peer.scene.id}, which "
                "agree. Check that it is of this place, and that its coordinate system and position are right."
            )
            yield epoch, Finding(text, is_misread=is_soon and _changed_share(hectares, step) > _MATERIAL_CHANGE)
        elif peer and worst.forest is not None and worst.forest < _POOR_AGREEMENT:
            lost = f", and {loss:,.0f} ha are mapped as lost" if (loss := hectares[f"loss@{step - 1}"]) else ""
            text = (
                f"{subject} agrees with only {worst.forest:.0%} of the reference's forest, where {peer.scene.id} "
                f"agrees with {peer.forest:.0%}{lost}. Its values could be real, so the forest may have changed. "
                "Look at the scene for smoke, leaf fall or a wrong date."
            )
            yield epoch, Finding(text)


def _suspects_by_place(fits: Mapping[str, list[_Fit]]) -> list[tuple[str, list[_Fit]]]:
    """The suspect scenes of each epoch and place in which sound ones do not outvote them, the worst first."""

    def gravity(fit: _Fit) -> tuple[bool, float]:
        return not fit.is_too_bright, 1.0 if fit.forest is None else fit.forest

    places: dict[tuple[str, object], list[_Fit]] = defaultdict(list)
    for epoch, own in fits.items():
        for fit in own:
            places[epoch, fit.scene.place or fit.scene.footprint.bounds].append(fit)
    found = []
    for (epoch, _), own in places.items():
        suspects = sorted((fit for fit in own if fit.is_suspect), key=gravity)
        if 2 * len(suspects) >= len(own):
            found.append((epoch, suspects))
    return sorted(found, key=lambda item: gravity(item[1][0]))


def _impossibility(fit: _Fit) -> str | None:
    if fit.is_too_bright:
        return f"its forest is {-fit.offsets['nir']:.2f} too bright in the near infrared; correct its scale and offset"
    # The run is whole without this second look.
    with suppress(SceneError, UnreachableError):
        return implausibility(fit.scene)
    return None


def _changed_share(hectares: Counter[str], step: int) -> float:
    """The most that the periods on either side of an epoch changed, as a share of its land."""
    changed = max(hectares[f"loss@{period}"] + hectares[f"gain@{period}"] for period in (step - 1, step))
    return changed / max(hectares[f"forest@{step}"] + hectares[f"non_forest@{step}"], 1)


def _reference_findings(plan: Plan, fits: Mapping[str, list[_Fit]], explained: set[str]) -> Iterator[Finding]:
    """`explained` are the epochs whose disagreement is already put down to their scenes."""
    unexplained = {epoch: own for epoch, own in fits.items() if epoch not in explained}
    judged = [fit for own in unexplained.values() for fit in own]
    sums = [(fit.forest + fit.open, fit.open) for fit in judged if fit.forest is not None and fit.open is not None]
    if sums and not any(fit.is_sound for own in fits.values() for fit in own):
        total, open_land = map(median, zip(*sums))
        if total < _REVERSED_SUM and open_land < _REVERSED_OPEN:
            name = file_name(next(iter(plan.references.values())).source)
            text = (
                f"The reference {name} is the reverse of the imagery: {1 - open_land:.0%} of its open land looks like "
                "forest, more than of its forest. Check that it holds tree cover, or that reference.forest_values "
                "names its forest; `canopycube plan` shows how it is read."
            )
            yield Finding(text, is_misread=True)
    for epoch, own in unexplained.items():
        for label, shares in (("forest", [fit.forest for fit in own]), ("non-forest", [fit.open for fit in own])):
            if (known := [share for share in shares if share is not None]) and median(known) < _POOR_AGREEMENT:
                yield Finding(
                    f"Epoch {epoch}: the imagery agrees with only {median(known):.0%} of the reference's {label}. "
                    "Check the reference's year and values, and reference.forest_threshold."
                )
