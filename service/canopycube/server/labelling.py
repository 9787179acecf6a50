"""The page on which a sample is labelled. It has no route to the map, and only /estimate tells anything of it."""

import os
from typing import Annotated, Any

from fastapi import FastAPI, Path, Response
from fastapi.responses import FileResponse
from pydantic import BaseModel, ConfigDict, Field

from canopycube.analysis.accuracy.labels import UNLABELLED, label_choices
from canopycube.analysis.labelling.evidence import CHIP_SIDE, EvidenceReader
from canopycube.analysis.labelling.sample_file import SampleFile
from canopycube.analysis.maps.chart import data_url
from canopycube.analysis.maps.rendering import LAYERS
from canopycube.io.storage import resolve
from canopycube.server.errors import ConflictError, NotFoundError
from canopycube.server.guarded import STATIC, guarded_app
from canopycube.server.serving import listening, open_in_browser, serve_from_thread
from canopycube.server.settings import Settings, token_from_environment

Index = Annotated[int, Path(ge=0)]


class Relabelling(BaseModel):
    model_config = ConfigDict(extra="forbid")

    label: str = Field(max_length=40, description="Empty to take a label away.")
    was: str = Field(max_length=40, description="The label that the page last knew. Any other is left as it is.")


def label(cube: str | os.PathLike[str], sample: str | os.PathLike[str], *, port: int = 0, browser: bool = True) -> None:
    """Serve a page on which to label a sample, to this machine alone, until interrupted.

    Each label is saved into the sample at once. The page's address is printed.

    Parameters
    ----------
    cube : str or path
        The cube that the sample was drawn from.
    sample : str or path
        A file on this machine from `canopycube sample`, in any format that `assess` reads.
    port : int
        0 takes a free port.
    browser : bool
        Open the page in a browser.
    """
    settings = Settings(port=port, token=token_from_environment())
    with listening(settings) as (listener, address):
        file = SampleFile(resolve(cube), resolve(sample))
        app = labelling_app(settings, file)
        labels = [point.label for point in file.points().values()]
        print(f"{len(labels) - labels.count(UNLABELLED):,} of {len(labels):,} points have a label.")
        print(f"Label them at {address}/ (Ctrl-C stops it, and loses nothing)", flush=True)
        if browser:
            open_in_browser(f"{address}/")
        serve_from_thread(app, listener)


def labelling_app(settings: Settings, sample: SampleFile) -> FastAPI:
    app, evidence = guarded_app(settings), EvidenceReader(sample.cube, sample.theme)

    @app.get("/")
    async def page() -> Response:
        return FileResponse(STATIC / "label.html")

    @app.get("/question")
    def question() -> dict[str, Any]:
        """What is the same for every point."""
        return {
            "file": sample.table.path.name,
            "choices": label_choices(sample.theme),
            "epochs": [{"name": name, "start": str(start), "end": str(end)} for name, start, end in evidence.epochs],
            "asked": list(evidence.asked.values()),
            "chip_side": CHIP_SIDE,
            "resolution": evidence.grid.transform.a,
            "colours": list(LAYERS["false_colour"].legend(sample.cube).items()),
        }

    @app.get("/points")
    def points() -> dict[str, Any]:
        """Each point's place, id and label as they are in the file now, in the order of labelling."""
        listed = [(f"{row}/{col}", point.record["id"], point.label) for (row, col), point in sample.points().items()]
        return {"points": listed, "is_open_elsewhere": sample.table.is_open_elsewhere()}

    @app.get("/points/{row}/{col}")
    def show_point(row: Index, col: Index) -> dict[str, Any]:
        if row >= evidence.grid.height or col >= evidence.grid.width:
            raise NotFoundError("The cube has no such pixel. GET /points lists the sample's.")
        found = evidence.read(row, col)
        return found._asdict() | {"chips": list(map(data_url, found.chips))}

    @app.post("/points/{row}/{col}")
    def label_point(row: Index, col: Index, change: Relabelling) -> dict[str, Any]:
        """Answers as GET /points does, once the label is on disk."""
        if not sample.set_label((row, col), change.label, change.was):
            raise ConflictError("Another tab or program has changed this point's label, and that label is kept.")
        return points()

    @app.get("/estimate")
    def estimate() -> dict[str, Any]:
        return sample.estimate()

    return app
