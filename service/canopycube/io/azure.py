"""How each library reaches Azure Blob Storage. Its variables are read here and nowhere else."""

from __future__ import annotations

import os
from collections.abc import Awaitable, Callable
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar
from urllib.parse import urlsplit

from canopycube.errors import InputError

if TYPE_CHECKING:
    import icechunk
    from fsspec import AbstractFileSystem

T = TypeVar("T")

_NAMING = "AZURE_STORAGE_CONNECTION_STRING, or AZURE_STORAGE_ACCOUNT_NAME with a key, a SAS token or an identity"
# The blob exists already, has changed, or was deleted.
_FAILED_CONDITIONS = ("BlobAlreadyExists", "ConditionNotMet", "BlobNotFound")


class _Account(NamedTuple):
    """With neither `key` nor `sas_token`, the libraries look for an identity, unless the account `is_public`."""

    name: str
    endpoint: str
    key: str = ""
    sas_token: str = ""
    is_public: bool = False


class Azure:
    """Azure Blob Storage, with or without Data Lake's folders."""

    example = "az://container/prefix"
    credentials_advice = f"check {_NAMING}, on every worker too"

    def fsspec_options(self) -> dict[str, Any]:
        account = _account()
        options: dict[str, Any] = {"use_listings_cache": False, "anon": account.is_public}
        if account.key or account.sas_token:
            secret = f"AccountKey={account.key}" if account.key else f"SharedAccessSignature={account.sas_token}"
            return options | {
                "connection_string": f"AccountName={account.name};{secret};BlobEndpoint={account.endpoint}"
            }
        return options | {"account_name": account.name, "account_host": urlsplit(account.endpoint).netloc}

    def input_filesystem(self, access: str = "") -> AbstractFileSystem:
        import fsspec

        return fsspec.filesystem("az", **self.fsspec_options())

    def icechunk_storage(self, container: str, prefix: str, *, to_read: bool) -> icechunk.Storage:
        import icechunk

        account = _account()
        config = {"azure_storage_endpoint": account.endpoint}
        if account.endpoint.startswith("http://"):
            config["azure_allow_http"] = "true"
        if account.is_public:
            config["azure_skip_signature"] = "true"
        return icechunk.azure_storage(
            account=account.name,
            container=container,
            prefix=prefix,
            access_key=account.key or None,
            sas_token=None if account.key else account.sas_token or None,
            config=config,
        )

    def check_prefix(self, container: str, prefix: str) -> None:
        """Raise if the container is missing or may not be listed."""
        from fsspec.asyn import sync

        files = self.input_filesystem()

        async def first_page() -> None:
            client = files.service_client.get_container_client(container)
            await anext(client.list_blobs(f"{prefix}/", results_per_page=1, retry_total=0).by_page(), None)

        sync(files.loop, first_page)

    def read_range(self, container: str, key: str, access: str, start: int, stop: int) -> tuple[bytes, int, str]:
        """Return part of an input, with the file's size and version."""

        async def read(blob: Any) -> tuple[bytes, int, str]:
            answer = await blob.download_blob(offset=start, length=stop - start, retry_total=0)
            size = int(answer.properties.content_range.rpartition("/")[2])
            return await answer.readall(), size, answer.properties.etag

        try:
            return self._on_blob(container, key, read)
        except Exception as error:
            status = getattr(error, "status_code", None)
            if status == 404:
                raise FileNotFoundError(key) from None
            if status in (401, 403):
                raise PermissionError(f"HTTP {status}") from None
            raise

    def read_tagged(self, container: str, key: str) -> tuple[str, bytes] | None:
        """Return a small blob's tag and content; None if there is no such blob."""

        async def read(blob: Any) -> tuple[str, bytes]:
            answer = await blob.download_blob(retry_total=0)
            return answer.properties.etag, await answer.readall()

        try:
            return self._on_blob(container, key, read)
        except Exception as error:
            if getattr(error, "error_code", None) == "BlobNotFound":
                return None
            raise

    def write_if(self, container: str, key: str, content: bytes, tag: str | None) -> str | None:
        """Write a blob that still has `tag`, or with None does not exist. Return its new tag, or None if refused."""
        from azure.core import MatchConditions

        condition = {"etag": tag, "match_condition": MatchConditions.IfNotModified} if tag else {}

        def write(blob: Any) -> Awaitable[dict[str, Any]]:
            return blob.upload_blob(content, overwrite=bool(tag), retry_total=0, **condition)

        try:
            return self._on_blob(container, key, write)["etag"]
        except Exception as error:
            if getattr(error, "error_code", None) in _FAILED_CONDITIONS:
                return None
            raise

    def _on_blob(self, container: str, key: str, call: Callable[[Any], Awaitable[T]]) -> T:
        """The calls ask for no retries: the SDK's first pause is 15 seconds, which is most of a lease."""
        from fsspec.asyn import sync

        files = self.input_filesystem()

        async def run() -> T:
            return await call(files.service_client.get_blob_client(container, key))

        return sync(files.loop, run)


def _account() -> _Account:
    if find_spec("adlfs") is None:
        raise InputError("az:// needs the Azure libraries. Install canopycube[azure], on every worker too.")
    if text := _variable("CONNECTION_STRING"):
        return _from_connection_string(text)
    name = _variable("ACCOUNT_NAME") or _variable("ACCOUNT")
    if not name:
        raise InputError(f"No Azure storage account is named. Set {_NAMING}, on every worker too.")
    key = _variable("ACCOUNT_KEY") or _variable("KEY") or _variable("ACCESS_KEY")
    sas_token = _variable("SAS_TOKEN").removeprefix("?")
    is_public = _variable("ANON").lower() in ("true", "yes", "on", "1") and not key and not sas_token
    endpoint = _variable("ENDPOINT").rstrip("/") or f"https://{name}.blob.core.windows.net"
    return _Account(name, endpoint, key, sas_token, is_public)


def _from_connection_string(text: str) -> _Account:
    pairs = (part.partition("=") for part in text.split(";"))
    fields = {name.strip().lower(): value.strip() for name, _, value in pairs}
    name = fields.get("accountname", "")
    endpoint = fields.get("blobendpoint", "").rstrip("/")
    if name and not endpoint:
        protocol = fields.get("defaultendpointsprotocol", "https")
        endpoint = f"{protocol}://{name}.blob.{fields.get('endpointsuffix', 'core.windows.net')}"
    key = fields.get("accountkey", "")
    sas_token = fields.get("sharedaccesssignature", "").removeprefix("?")
    if not endpoint or not (sas_token or (key and name)):
        raise InputError(
            "AZURE_STORAGE_CONNECTION_STRING needs AccountName and AccountKey, or BlobEndpoint and "
            "SharedAccessSignature. Copy it whole from the storage account's page, and quote it in a shell."
        )
    # An emulator has the account in the path, and Azure in the host's name.
    url = urlsplit(endpoint)
    return _Account(name or url.path.strip("/") or url.netloc.partition(".")[0], endpoint, key, sas_token)


def _variable(name: str) -> str:
    # An env file of Docker's keeps the quotes that a shell would remove.
    return os.environ.get(f"AZURE_STORAGE_{name}", "").strip().strip("\"'")
