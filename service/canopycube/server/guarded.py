"""What every app starts from: the guard, refusals as JSON, and the pages' files."""

from pathlib import Path
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles

import canopycube
from canopycube.errors import CanopyCubeError
from canopycube.io.storage import without_secrets
from canopycube.server.errors import STATUSES
from canopycube.server.guard import Guard
from canopycube.server.settings import Settings

STATIC = Path(__file__).parent / "static"


def guarded_app(settings: Settings, lifespan: Any = None) -> FastAPI:
    app = FastAPI(title="canopycube", version=canopycube.__version__, docs_url=None, redoc_url=None, lifespan=lifespan)
    app.add_middleware(Guard, settings=settings)
    for kind in (CanopyCubeError, RequestValidationError):
        app.add_exception_handler(kind, _refuse)
    app.mount("/static", StaticFiles(directory=STATIC))
    return app


def _refuse(request: Request, error: Exception) -> Response:
    """The one place where errors become statuses."""
    if isinstance(error, RequestValidationError):
        faults = (f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors()[:5])
        status, message = 422, f"{'; '.join(faults)}. /docs describes the requests."
    else:
        status, message = next(status for kind, status in STATUSES if isinstance(error, kind)), str(error)
    detail = without_secrets(message[:4000]).encode(errors="replace").decode()
    return JSONResponse({"detail": detail}, status, {"retry-after": "30"} if status == 429 else None)
