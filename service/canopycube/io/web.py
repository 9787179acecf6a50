"""One HTTP request, made in its host's turn, with every failure as a built-in error."""

from __future__ import annotations

import datetime as dt
import os
from collections.abc import Iterator
from contextlib import contextmanager
from email.utils import parsedate_to_datetime
from functools import cache
from typing import TYPE_CHECKING, Any

from canopycube.errors import InputError
from canopycube.io import traffic
from canopycube.io.failures import ThrottledError
from canopycube.io.hosts import connections, host_of
from canopycube.io.retry import TIMEOUT_SECONDS, first_pause
from canopycube.io.storage import without_secrets

if TYPE_CHECKING:
    import requests

_CONNECT_SECONDS = 20
# Azure and S3 say 503 where other services say 429.
THROTTLING = (429, 503)


@contextmanager
def get(url: str, headers: dict[str, str] | None = None, bearer: str = "") -> Iterator[requests.Response]:
    """Yield an answer whose body is still to be taken with `read`.

    Raises ThrottledError if the host asks for a pause, and ConnectionError if no whole answer comes.
    """
    import requests
    import urllib3

    def authorize(request: Any) -> Any:
        # requests drops this header when it is redirected to another host.
        request.headers["Authorization"] = f"Bearer {bearer}"
        return request

    host = host_of(url)
    options: dict[str, Any] = {
        "headers": headers,
        "auth": authorize if bearer else None,
        "timeout": (_CONNECT_SECONDS, TIMEOUT_SECONDS),
        "verify": os.environ.get("SSL_CERT_FILE") or True,
    }
    try:
        with host.turn(), _session().get(url, stream=True, **options) as response:
            if response.status_code in THROTTLING:
                seconds = retry_after(response.headers.get("Retry-After"))
                host.back_off(max(seconds, first_pause()))
                raise ThrottledError(f"HTTP {response.status_code}", seconds)
            yield response
    except (requests.exceptions.InvalidSchema, requests.exceptions.InvalidURL) as error:
        raise InputError(without_secrets(f"Cannot read {url} ({error}). Correct the address.")) from None
    except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
        cause = getattr(error.args[0], "reason", error) if error.args else error
        raise ConnectionError(str(cause) or type(cause).__name__) from None


def read(response: requests.Response, most: int) -> bytes:
    """Return the next `most` bytes of an answer, or the rest if there are fewer."""
    content = response.raw.read(most, decode_content=True)
    traffic.count(bytes_read=len(content))
    return content


def retry_after(header: str | None) -> float:
    """Return the seconds that a Retry-After header asks for, as a number or a date; 0 if it says nothing.

    >>> retry_after("7"), retry_after("Wed, 21 Oct 2015 07:28:00 GMT"), retry_after("soon"), retry_after("86400")
    (7.0, 0.0, 0.0, 300.0)
    """
    text = (header or "").strip()
    try:
        is_number = text[:1].isdecimal()
        seconds = float(text) if is_number else (parsedate_to_datetime(text) - dt.datetime.now(dt.UTC)).total_seconds()
    except (ValueError, TypeError):
        return 0.0
    return min(max(seconds, 0.0), ThrottledError.LONGEST_SECONDS)


@cache
def _session() -> requests.Session:
    import requests

    session = requests.Session()
    for scheme in ("http://", "https://"):
        session.mount(scheme, requests.adapters.HTTPAdapter(pool_maxsize=connections()))
    return session
