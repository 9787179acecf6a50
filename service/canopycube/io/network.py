"""Talking to services: where they are, and the tokens that they ask for."""

from __future__ import annotations

import datetime as dt
import json
import os
import random
import threading
from urllib.parse import urlsplit

from canopycube.errors import InputError
from canopycube.io import web
from canopycube.io.failures import is_passing

_TOKEN_MARGIN = dt.timedelta(minutes=10)
_MOST_TOKEN_BYTES = 2**16
_SERVICES = {
    "planetary-computer": "https://planetarycomputer.microsoft.com/api/stac/v1",
    "planetary-computer-token": "https://planetarycomputer.microsoft.com/api/sas/v1/token",
    "earth-search": "https://earth-search.aws.element84.com/v1",
    "usgs": "https://landsatlook.usgs.gov/stac-server",
    "nasa-cmr": "https://cmr.earthdata.nasa.gov/stac/LPCLOUD",
}

# For each access, its token and the time to renew it.
Tokens = dict[str, tuple[str, dt.datetime]]
_tokens: Tokens = {}
_token_lock = threading.Lock()


def service_url(name: str) -> str:
    """Return a service's address, which a variable such as CANOPYCUBE_EARTH_SEARCH_URL replaces."""
    return os.environ.get(f"CANOPYCUBE_{name.upper().replace('-', '_')}_URL", _SERVICES[name]).rstrip("/")


def signing_access(href: str, collection: str) -> str:
    """Return the access of a Planetary Computer file: the address that hands out its tokens."""
    url = urlsplit(href)
    account, _, domain = url.netloc.partition(".")
    scope = f"{account}/{url.path.split('/')[1]}" if domain == "blob.core.windows.net" else collection
    return f"signed:{service_url('planetary-computer-token')}/{scope}"


def signed(href: str, access: str) -> str:
    """Add a token to `href` if its access asks for one. Each process keeps a token until shortly before it expires."""
    if not access.startswith("signed:"):
        return href
    with _token_lock:
        if access not in _tokens or _tokens[access][1] <= dt.datetime.now(dt.UTC):
            _tokens[access] = _new_token(access.removeprefix("signed:"))
        return f"{href}?{_tokens[access][0]}"


def forget_token(access: str) -> None:
    with _token_lock:
        _tokens.pop(access, None)


def held_tokens() -> Tokens:
    """Return this process's tokens. Workers that are given them need not all ask the service as a run starts."""
    with _token_lock:
        return dict(_tokens)


def adopt_tokens(tokens: Tokens) -> None:
    with _token_lock:
        for access, (token, renewal) in tokens.items():
            # Each process renews at a time of its own.
            _tokens.setdefault(access, (token, renewal - random.random() * _TOKEN_MARGIN))


def _new_token(url: str) -> tuple[str, dt.datetime]:
    try:
        with web.get(url) as response:
            status = response.status_code
            content = web.read(response, _MOST_TOKEN_BYTES)
        if is_passing(status):
            raise ConnectionError(f"HTTP {status}")
    except ConnectionError as error:
        error.args = (f"from the token service {url}: {error}",)
        raise
    if status != 200:
        raise InputError(f"{url} gives no token (HTTP {status}); check the source of the job")
    try:
        answer = json.loads(content)
        expiry = dt.datetime.fromisoformat(answer["msft:expiry"]).astimezone(dt.UTC)
        life = expiry - dt.datetime.now(dt.UTC)
        return answer["token"], expiry - min(_TOKEN_MARGIN * random.uniform(1, 2), life / 2)
    except (ValueError, KeyError, TypeError):
        raise ConnectionError("its answer holds no token") from None


def earthdata_token() -> str:
    if not (token := os.environ.get("EARTHDATA_TOKEN", "").strip()):
        raise InputError(
            "NASA's files need an Earthdata Login token in EARTHDATA_TOKEN, on every worker too; "
            'set it, or use a source that needs no account: "planetary-computer", or for a reference "esa-cci-lc"'
        )
    return token
