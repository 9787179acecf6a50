"""Logs as one JSON object a line, and Prometheus metrics."""

import datetime as dt
import json
import logging
import time

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from canopycube.io.storage import without_secrets

_USUAL_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}

logger = logging.getLogger(__name__)


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        moment = dt.datetime.fromtimestamp(record.created, dt.UTC).isoformat(timespec="milliseconds")
        entry = {"time": moment, "level": record.levelname.lower(), "event": record.getMessage()}
        entry |= {key: value for key, value in vars(record).items() if key not in _USUAL_FIELDS and value is not None}
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        safe = {key: without_secrets(value) if isinstance(value, str) else value for key, value in entry.items()}
        return json.dumps(safe, default=str)


def log_as_json(level: int) -> None:
    """Send every library's log to standard error. `level` is that of the service's own."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.getLogger("canopycube.server").setLevel(level)
    dask = logging.getLogger("distributed")
    dask.handlers, dask.propagate = [], True
    dask.setLevel(logging.WARNING)


class Measured:
    """Counts, times and logs requests, by the pattern of their route so that the series stay few."""

    def __init__(self, app: ASGIApp, registry: CollectorRegistry) -> None:
        self._app = app
        labels = ["method", "route", "status"]
        self._requests = Counter("canopycube_requests", "HTTP requests answered.", labels, registry=registry)
        self._seconds = Histogram("canopycube_request_seconds", "Time to answer.", ["route"], registry=registry)
        ProcessCollector(registry=registry)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started, status, path = time.perf_counter(), 500, scope["path"]

        async def send_and_note(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            return await self._app(scope, receive, send_and_note)
        finally:
            seconds, route = time.perf_counter() - started, getattr(scope.get("route"), "path", "other")
            method = scope["method"] if scope["method"] in ("GET", "POST") else "other"
            self._requests.labels(method, route, status).inc()
            self._seconds.labels(route).observe(seconds)
            # Polling and tiles would drown the rest.
            level = logging.DEBUG if method == "GET" and status < 400 else logging.INFO
            facts = {"method": method, "path": path, "status": status, "seconds": round(seconds, 3)}
            logger.log(level, "request", extra=facts)
