"""How each library reaches an object store. The store's variables are read here and nowhere else."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from canopycube.io.hosts import connections

if TYPE_CHECKING:
    import icechunk
    from fsspec import AbstractFileSystem

REQUESTER_PAYS = "requester-pays"


class S3:
    """Amazon S3, and servers that speak its protocol."""

    example = "s3://bucket/prefix"

    @property
    def endpoint(self) -> str | None:
        return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL") or None

    @property
    def is_public(self) -> bool:
        return os.environ.get("AWS_NO_SIGN_REQUEST", "").upper() in ("YES", "TRUE", "ON", "1")

    def fsspec_options(self) -> dict[str, Any]:
        # Other processes write to the same prefixes, so a cached listing would be stale.
        return {"endpoint_url": self.endpoint, "use_listings_cache": False}

    def input_filesystem(self, access: str) -> AbstractFileSystem:
        """Return the file system for inputs, whose bucket may be public or charge the reader."""
        from s3fs import S3FileSystem

        files = S3FileSystem(
            anon=self.is_public,
            requester_pays=access == REQUESTER_PAYS,
            # The callers retry. Three layers of retries would multiply into a wait of hours.
            config_kwargs={"retries": {"total_max_attempts": 1}, "max_pool_connections": connections()},
            **self.fsspec_options(),
        )
        files.retries = 1
        return files

    def read_range(self, location: str, access: str, start: int, stop: int) -> tuple[bytes, int, str]:
        """Return part of an input, with the file's size and version."""
        from fsspec.asyn import sync

        files = self.input_filesystem(access)
        bucket, key = split(location)

        async def read() -> tuple[bytes, int, str]:
            # Asked directly, since s3fs needs a second request for the size.
            span = f"bytes={start}-{stop - 1}"
            answer = await files._call_s3("get_object", Bucket=bucket, Key=key, Range=span, **files.req_kw)
            try:
                content = await answer["Body"].read()
            finally:
                answer["Body"].close()
            if "ContentRange" not in answer:
                raise ConnectionError("something other than the range came")
            return content, int(answer["ContentRange"].rpartition("/")[2]), answer.get("ETag", "")

        return sync(files.loop, read)

    def icechunk_storage(self, location: str, *, to_read: bool) -> icechunk.Storage:
        import icechunk

        bucket, prefix = split(location)
        anonymous = to_read and self.is_public and not {"AWS_ACCESS_KEY_ID", "AWS_PROFILE"} & os.environ.keys()
        return icechunk.s3_storage(
            bucket=bucket,
            prefix=prefix,
            region=os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or "us-east-1",
            # A writer's settings travel to the workers, which may know the server by another address. Left out, the
            # endpoint is read from the same variables by each process.
            endpoint_url=self.endpoint if to_read else None,
            allow_http=bool(self.endpoint),
            force_path_style=bool(self.endpoint),
            anonymous=anonymous or None,
            from_env=not anonymous or None,
        )


_STORES = {"s3": S3()}
EXAMPLES = " or ".join(dict.fromkeys(store.example for store in _STORES.values()))


def store_of(location: str) -> S3 | None:
    """Return the object store that holds `location`; None for a local path or a web address."""
    scheme, is_url, _ = location.partition("://")
    return _STORES.get(scheme) if is_url else None


def split(location: str) -> tuple[str, str]:
    """Return the bucket and the key of a location.

    >>> split("s3://forests/cubes/acre/")
    ('forests', 'cubes/acre')
    """
    bucket, _, key = location.partition("://")[2].partition("/")
    return bucket, key.strip("/")
