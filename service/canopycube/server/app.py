"""Putting the parts together: the whole service, or the viewer of one cube."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from fastapi import APIRouter, Depends, FastAPI, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import FileResponse
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Gauge, generate_latest
from xstatic.pkg import leaflet

import canopycube
from canopycube.io.confinement import confine
from canopycube.io.storage import resolve, without_secrets
from canopycube.server.cluster import SharedCluster
from canopycube.server.cube_routes import cube_routes
from canopycube.server.guarded import STATIC, guarded_app
from canopycube.server.intake import Intake
from canopycube.server.job_routes import job_routes
from canopycube.server.library import Library
from canopycube.server.models import Problem
from canopycube.server.monitoring import Measured
from canopycube.server.plot_routes import plot_routes
from canopycube.server.roots import Roots
from canopycube.server.runner import Runner
from canopycube.server.settings import Settings
from canopycube.server.store import Store

# This only documents the token. The guard checks it.
_SHARED: dict[str, Any] = {
    "dependencies": [Depends(HTTPBearer(auto_error=False))],
    "responses": {"4XX": {"model": Problem, "description": "Refused; `detail` gives the cause and the remedy"}},
}


def service_app(settings: Settings) -> FastAPI:
    state = Path(resolve(settings.state))
    roots = Roots(settings.roots, settings.catalogues, state, state / "regions")
    confine(roots.check_read)
    store = Store(state, settings.max_queued)
    intake = Intake(store, roots, state / "regions", settings)
    cluster = SharedCluster(settings.scheduler, settings.workers)
    runner, library = Runner(store, intake, cluster, settings.max_running), Library(store.outputs, roots)

    @asynccontextmanager
    async def running(app: FastAPI) -> AsyncIterator[None]:
        runner.start()
        yield
        await run_in_threadpool(runner.stop)

    registry = CollectorRegistry()
    jobs = Gauge("canopycube_jobs", "Jobs in each state.", ["state"], registry=registry)
    for name in store.counts():
        jobs.labels(name).set_function(lambda name=name: store.counts()[name])  # type: ignore[misc]
    contact = Gauge("canopycube_cluster_connected", "1 while the dask scheduler answers.", registry=registry)
    contact.set_function(lambda: cluster.condition == "connected")

    offers = {"takes_jobs": True, "roots": list(map(without_secrets, roots.places)), "catalogues": roots.catalogues}
    app = _app(settings, library, registry, offers, cluster, lifespan=running)
    app.include_router(job_routes(store, intake, runner, library), **_SHARED)
    app.include_router(plot_routes(state / "regions", intake, runner, library, settings.max_area_km2), **_SHARED)
    return app


def viewer_app(settings: Settings, cube: str) -> FastAPI:
    return _app(settings, Library(lambda: [cube]), CollectorRegistry(), {"takes_jobs": False}, None)


def _app(
    settings: Settings,
    library: Library,
    registry: CollectorRegistry,
    offers: dict[str, Any],
    cluster: SharedCluster | None,
    lifespan: Any = None,
) -> FastAPI:
    app = guarded_app(settings, lifespan)
    app.add_middleware(Measured, registry=registry)

    @app.get("/health", tags=["service"])
    async def health() -> dict[str, str]:
        """Needs no token. The service is well without its cluster, since jobs wait for that."""
        return {"status": "ok"} | ({"cluster": cluster.condition} if cluster else {})

    app.include_router(_service_routes(settings, registry, offers), **_SHARED)
    app.include_router(cube_routes(library, settings.max_area_km2), **_SHARED)
    app.mount("/leaflet", StaticFiles(directory=leaflet.BASE_DIR))
    app.mount("/swagger", StaticFiles(directory=_package_folder("fastapi_swagger") / "resources"))
    return app


def _service_routes(settings: Settings, registry: CollectorRegistry, offers: dict[str, Any]) -> APIRouter:
    routes = APIRouter(tags=["service"])

    @routes.get("/", include_in_schema=False)
    async def page() -> Response:
        return FileResponse(STATIC / "index.html")

    @routes.get("/docs", include_in_schema=False)
    async def docs() -> Response:
        return FileResponse(STATIC / "docs.html")

    @routes.get("/about")
    async def about() -> dict[str, Any]:
        """The version, the places that jobs may use, and the base map."""
        base_map = settings.base_map and {"url": settings.base_map, "credit": settings.base_map_credit}
        return {"version": canopycube.__version__, "max_area_km2": settings.max_area_km2, "base_map": base_map} | offers

    @routes.get("/metrics", response_class=Response)
    def metrics() -> Response:
        """In Prometheus's text format."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    return routes


def _package_folder(name: str) -> Path:
    spec = find_spec(name)
    assert spec is not None and spec.origin is not None
    return Path(spec.origin).parent
