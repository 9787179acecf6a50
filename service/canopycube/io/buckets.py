"""The object stores, by the scheme of their locations. Each has a module that configures every library for it."""

from canopycube.io.azure import Azure
from canopycube.io.s3 import S3

Store = S3 | Azure

_STORES: dict[str, Store] = {"s3": S3(), "az": Azure()}
_ALIASES = {"abfs": "az", "abfss": "az"}
EXAMPLES = " or ".join(store.example for store in _STORES.values())


def store_of(location: str) -> Store | None:
    """Return the object store that holds `location`; None for a local path or a web address."""
    scheme, is_url, _ = location.partition("://")
    return _STORES.get(_ALIASES.get(scheme, scheme)) if is_url else None


def canonical(url: str) -> str:
    """Return a URL with the one scheme by which its store is known, so that locations can be compared.

    >>> canonical("abfs://forests/acre")
    'az://forests/acre'
    """
    scheme, _, rest = url.partition("://")
    return f"{_ALIASES.get(scheme, scheme)}://{rest}"


def split(location: str) -> tuple[str, str]:
    """Return the bucket and the key of a location.

    >>> split("s3://forests/cubes/acre/")
    ('forests', 'cubes/acre')
    """
    bucket, _, key = location.partition("://")[2].partition("/")
    return bucket, key.strip("/")
