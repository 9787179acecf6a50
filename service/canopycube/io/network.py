"""Talking to services: where they are, and the tokens that they ask for."""

from __future__ import annotations

import datetime as dt
import os
import threading
from urllib.parse import urlsplit

from canopycube.errors import InputError
from canopycube.io.failures import is_passing
from canopycube.io.retry import TIMEOUT_SECONDS, persist

_TOKEN_MARGIN = dt.timedelta(minutes=10)
_SERVICES = {
    "planetary-computer": "https://planetarycomputer.microsoft.com/api/stac/v1",
    "planetary-computer-token": "https://planetarycomputer.microsoft.com/api/sas/v1/token",
    "earth-search": "https://earth-search.aws.element84.com/v1",
    "usgs": "https://landsatlook.usgs.gov/stac-server",
    "nasa-cmr": "https://cmr.earthdata.nasa.gov/stac/LPCLOUD",
}

_tokens: dict[str, tuple[str, dt.datetime]] = {}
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
            url = access.removeprefix("signed:")
            _tokens[access] = persist(lambda: _new_token(url), what=f"The token service {url}")
        return f"{href}?{_tokens[access][0]}"


def forget_token(access: str) -> None:
    with _token_lock:
        _tokens.pop(access, None)


def _new_token(url: str) -> tuple[str, dt.datetime]:
    import httpx

    try:
        response = httpx.get(url, timeout=TIMEOUT_SECONDS, follow_redirects=True)
        if response.is_client_error and not is_passing(response.status_code):
            raise InputError(f"{url} gives no token (HTTP {response.status_code}); check the source of the job")
        answer = response.raise_for_status().json()
        now, expiry = dt.datetime.now(dt.UTC), dt.datetime.fromisoformat(answer["msft:expiry"]).astimezone(dt.UTC)
        return answer["token"], expiry - min(_TOKEN_MARGIN, (expiry - now) / 2)
    except InputError:
        raise
    except (httpx.HTTPError, ValueError, KeyError) as error:
        raise ConnectionError(str(error)) from None


def earthdata_token() -> str:
    if not (token := os.environ.get("EARTHDATA_TOKEN", "").strip()):
        raise InputError(
            "NASA's files need an Earthdata Login token in EARTHDATA_TOKEN, on every worker too; "
            'set it, or use reference.source = "esa-cci-lc", which needs no account'
        )
    return token
