"""Starting the service, or the map of one cube, on a port."""

import logging
import socket
import threading
import time
import webbrowser
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from urllib.parse import urlsplit

import uvicorn
from fastapi import FastAPI

from canopycube.errors import InputError
from canopycube.server.monitoring import log_as_json
from canopycube.server.settings import TOKEN_VARIABLE, Settings, is_loopback

_SHORTEST_TOKEN = 8
_GRACE_SECONDS = 5


def serve(settings: Settings, announce: Callable[[str], None], cube: str | None = None) -> None:
    """Run until interrupted. With `cube`, show that alone and take no jobs. `announce` gets the address."""
    with listening(settings) as (listener, address):
        app = _build(settings, cube)
        log_as_json(logging.WARNING if cube else logging.INFO)
        announce(address)
        _server(app).run([listener])


@contextmanager
def listening(settings: Settings) -> Iterator[tuple[socket.socket, str]]:
    """Check the settings and take the port. Yields its socket and its URL."""
    _check(settings)
    with _listen(settings.host, settings.port) as listener:
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        yield listener, f"http://{host}:{listener.getsockname()[1]}"


def serve_from_thread(app: FastAPI, listener: socket.socket) -> None:
    """Run until interrupted, even where this thread has an event loop already, as in a notebook."""
    server = _server(app)
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(server.run, [listener])
        try:
            # On Windows, Ctrl-C does not end a wait that has no limit.
            while not running.done():
                time.sleep(0.1)
        finally:
            server.should_exit = True
        running.result()


def open_in_browser(page: str) -> None:
    threading.Thread(target=webbrowser.open, args=(page,), daemon=True).start()


def _server(app: FastAPI) -> uvicorn.Server:
    config = uvicorn.Config(
        app, log_config=None, access_log=False, ws="none", lifespan="on", timeout_graceful_shutdown=_GRACE_SECONDS
    )
    return uvicorn.Server(config)


def _build(settings: Settings, cube: str | None) -> FastAPI:
    # The scientific libraries take seconds to load, which a refused option should not wait for.
    from canopycube.server.app import service_app, viewer_app

    return service_app(settings) if cube is None else viewer_app(settings, cube)


def _check(settings: Settings) -> None:
    if settings.token is None and not is_loopback(settings.host):
        raise InputError(
            f"Other machines could reach a service on {settings.host!r}, so it needs a token. Set {TOKEN_VARIABLE} to "
            "a long random text, or leave --host out."
        )
    token = settings.token
    if token is not None and not (len(token) >= _SHORTEST_TOKEN and token.isascii() and token.isprintable()):
        raise InputError(f"{TOKEN_VARIABLE} must be {_SHORTEST_TOKEN} or more ASCII characters. Choose a random text.")
    if settings.scheduler and settings.workers:
        raise InputError("Give only one of --scheduler and --workers: workers are for a local cluster.")
    tiles = settings.base_map
    if tiles and not (urlsplit(tiles).scheme in ("http", "https") and all(f"{{{part}}}" in tiles for part in "zxy")):
        raise InputError("--base-map must be the URL of XYZ tiles, as in https://host/{z}/{x}/{y}.png.")


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise InputError(f"Cannot listen on {host}, port {port} ({error.strerror}). Change --port or --host.") from None
    # Connections inherit this. Without it each small answer waits 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
