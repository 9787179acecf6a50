"""Co-registration, which is settled before any other key is known.

Only the warp of a scene that is moved goes into that scene's keys. A new scene or epoch so costs its place one cheap
comparison, and every scene that stays where it was keeps its work.
"""

from collections.abc import Mapping
from typing import Any

from canopycube.pipelines.optical.reference import StagedReference
from canopycube.pipelines.optical.registration.align import Alignment, align_scene
from canopycube.pipelines.optical.registration.chips import cut_chips, lattice_of
from canopycube.pipelines.optical.registration.survey import Place, register_place, ties_key
from canopycube.pipelines.optical.registration.ties import Tie, ties_between
from canopycube.pipelines.optical.scene_identity import scene_identity
from canopycube.planning.places import group_by_place
from canopycube.planning.plan import Plan
from canopycube.sources import Scene
from canopycube.sources.maps.reference import Reference
from canopycube.sources.warp import NO_WARP, Warp
from canopycube.work.code import code_of
from canopycube.work.keys import digest
from canopycube.work.tasks import TaskList


class Registration:
    """`notes` holds the results that are known, by key. A version records them, so they outlive the work store."""

    def __init__(self, plan: Plan, notes: Mapping[str, Any]) -> None:
        settings, self._lattice, self.notes = plan.job.registration, lattice_of(plan.grid), dict(notes)
        assert plan.grid.crs is not None
        self._settings, self._shared = (
            settings,
            digest(code_of(Registration), plan.grid.crs.wkt, self._lattice.transform[:6]),
        )
        scenes = [scene for _, scene in plan.all_scenes()] if settings.method != "none" else []
        base = plan.base
        self._scenes = {scene.id: scene for scene in (*scenes, base) if scene}
        # A reference that the job builds itself does not exist yet.
        reference = next((map_ for map_ in plan.references.values() if type(map_) is Reference), None)
        staged = StagedReference.of(reference) if reference else None
        self._places = {}
        self._groups = group_by_place(scenes)
        for group in self._groups:
            if len(group) > 1 or base:
                members = {f"chips/{self._identity(scene)}": scene for scene in group}
                inputs = list(members), base and self._identity(base), staged and staged.identity
                place = Place(self._lattice, members, settings.tolerance, base, staged)
                self._places[f"register/{digest(inputs, settings.tolerance)}"] = place

    @property
    def unknown(self) -> list[str]:
        """The keys whose notes are still needed. More may follow from them."""
        return [key for key in self._keys() if key not in self.notes]

    @property
    def reusable(self) -> set[str]:
        """The keys of all results. A new scene is compared with the chips of the old ones."""
        chips = [key for place in self._places.values() for key in place.scenes]
        return {*self._keys(), *chips, *map(ties_key, chips)}

    @property
    def warps(self) -> dict[str, Warp]:
        notes = {item.scene.id: self.notes.get(key, {}) for key, item in self._alignments().items()}
        warps = {name: Warp(*note["warp"]) for name, note in notes.items() if "warp" in note}
        return warps | {name: warps.get(name, NO_WARP).shifted(*shift) for name, shift in self._tie_shifts().items()}

    def add_tasks(self, tasks: TaskList) -> None:
        for key, place in self._places.items():
            if key in self.notes:
                continue
            for chips, scene in place.scenes.items():
                if tasks.lacks(chips):
                    tasks.add("register", cut_chips, chips, scene, self._lattice, makes=[chips], scene=scene.id)
            tasks.add("register", register_place, key, place, makes=[key], needs=place.scenes)
        for key, alignment in (self._alignments() | {key: tie.alignment for key, tie in self._ties().items()}).items():
            if key not in self.notes:
                tasks.add("align", align_scene, key, alignment, makes=[key])
        tasks.totals = tasks.counts()

    def add_to(self, inputs: dict[str, Any], warnings: list[str]) -> None:
        """Complete a version's record."""
        verdicts = self._by_scene()
        for scene in inputs["scenes"]:
            scene["registration"] = verdicts.get(scene["id"], {"status": "unmeasured"})
        inputs["registration"] = {key: self.notes[key] for key in self._keys()}
        warnings += self._warnings(verdicts)

    def _by_scene(self) -> dict[str, dict[str, Any]]:
        """Each measured scene's status and shift."""
        found = {name: verdict for key in self._places for name, verdict in self.notes[key].items()}
        for key, item in self._alignments().items():
            found[item.scene.id] = found[item.scene.id] | {k: v for k, v in self.notes[key].items() if k != "warp"}
        for name, (east, north) in self._tie_shifts().items():
            found[name] = found.get(name, {"status": "unmeasured"}) | {"tie_east_m": east, "tie_north_m": north}
        return found

    def _keys(self) -> list[str]:
        return [*self._places, *self._alignments(), *self._ties()]

    def _ties(self) -> dict[str, Tie]:
        """None are known until every place is surveyed. The user's base image ties all places already."""
        if self._settings.base or not self._places.keys() <= self.notes.keys():
            return {}
        verdicts = {name: verdict for key in self._places for name, verdict in self.notes[key].items()}
        ties = ties_between(self._groups, verdicts, self._lattice)
        return {f"align/{digest([self._identity(scene) for scene in tie.bases], 'tie')}": tie for tie in ties}

    def _tie_shifts(self) -> dict[str, tuple[float, float]]:
        shifts: dict[str, tuple[float, float]] = {}
        for key, tie in self._ties().items():
            if shift := tie.shift(self.notes.get(key, {}), self._settings.tolerance):
                shifts |= dict.fromkeys(tie.members, shift)
        return shifts

    def _warnings(self, scenes: dict[str, dict[str, Any]]) -> list[str]:
        found = []
        if doubtful := [name for name, verdict in scenes.items() if verdict["status"] == "unconfirmed"]:
            found.append(
                f"{len(doubtful)} scenes, such as {doubtful[0]}, seem misplaced, but on too little evidence to move "
                "them. Check for false change along edges, and remove them or set registration.base."
            )
        if lost := [name for name, verdict in scenes.items() if verdict["status"] == "unmatched"]:
            found.append(
                f"{len(lost)} scenes, such as {lost[0]}, match no other scene of their place. Unless cloud explains "
                "it, they are far off or show other ground. Check their georeferencing."
            )
        if self._settings.base and scenes and all(verdict["status"] == "unmeasured" for verdict in scenes.values()):
            found.append(
                "No scene could be matched to registration.base. Set registration.base_band to a red or SWIR band."
            )
        return found

    def _alignments(self) -> dict[str, Alignment]:
        settings, alignments = self._settings, {}
        for key in self._places:
            for name, verdict in self.notes.get(key, {}).items():
                if verdict["status"] == "suspect":
                    pair = self._scenes[name], self._scenes[verdict["base"]]
                    own = digest([self._identity(scene) for scene in pair], settings.tolerance, settings.method)
                    is_fine = settings.method == "fine"
                    alignments[f"align/{own}"] = Alignment(self._lattice, *pair, settings.tolerance, is_fine)
        return alignments

    def _identity(self, scene: Scene) -> str:
        return digest(self._shared, scene_identity(scene), scene.footprint.wkb_hex)
