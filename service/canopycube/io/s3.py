"""How each library reaches S3. Its variables are read here and nowhere else."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from canopycube.io.hosts import connections

if TYPE_CHECKING:
    import icechunk
    from fsspec import AbstractFileSystem

REQUESTER_PAYS = "requester-pays"
# The second is for a write that raced another, and the third for an object that was deleted.
_FAILED_CONDITIONS = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey")


class S3:
    """Amazon S3, and servers that speak its protocol."""

    example = "s3://bucket/prefix"
    credentials_advice = (
        "check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY on every worker; set AWS_NO_SIGN_REQUEST=YES for a "
        "public bucket, or requester_pays = true for one that charges"
    )

    @property
    def endpoint(self) -> str | None:
        return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL") or None

    @property
    def is_public(self) -> bool:
        return os.environ.get("AWS_NO_SIGN_REQUEST", "").upper() in ("YES", "TRUE", "ON", "1")

    def fsspec_options(self) -> dict[str, Any]:
        # Other processes write to the same prefixes, so a cached listing would be stale.
        return {
            "endpoint_url": self.endpoint,
            "use_listings_cache": False,
            "config_kwargs": {"max_pool_connections": connections()},
        }

    def input_filesystem(self, access: str) -> AbstractFileSystem:
        """Return the file system for inputs, whose bucket may be public or charge the reader."""
        from s3fs import S3FileSystem

        options = self.fsspec_options()
        # The callers retry. Three layers of retries would multiply into a wait of hours.
        options["config_kwargs"]["retries"] = {"total_max_attempts": 1}
        files = S3FileSystem(anon=self.is_public, requester_pays=access == REQUESTER_PAYS, **options)
        files.retries = 1
        return files

    def read_range(self, bucket: str, key: str, access: str, start: int, stop: int) -> tuple[bytes, int, str]:
        """Return part of an input, with the file's size and version."""
        from fsspec.asyn import sync

        files = self.input_filesystem(access)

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

    def icechunk_storage(self, bucket: str, prefix: str, *, to_read: bool) -> icechunk.Storage:
        import icechunk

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

    def check_prefix(self, bucket: str, prefix: str) -> None:
        """Raise if the bucket is missing or may not be listed. s3fs takes a missing bucket for an empty one."""
        self._files().call_s3("list_objects_v2", Bucket=bucket, Prefix=f"{prefix}/", MaxKeys=1)

    def read_tagged(self, bucket: str, key: str) -> tuple[str, bytes] | None:
        """Return a small object's tag and content; None if there is no such object."""
        files = self._files()
        try:
            # The tag comes first, so that a write on its condition cannot replace content that was not seen.
            return files.call_s3("head_object", Bucket=bucket, Key=key)["ETag"], files.cat_file(f"{bucket}/{key}")
        except FileNotFoundError:
            return None

    def write_if(self, bucket: str, key: str, content: bytes, tag: str | None) -> str | None:
        """Write an object that still has `tag`, or with None does not exist. Return its new tag, or None if refused."""
        condition = {"IfMatch": tag} if tag else {"IfNoneMatch": "*"}
        try:
            return self._files().call_s3("put_object", Bucket=bucket, Key=key, Body=content, **condition)["ETag"]
        except OSError as error:
            if getattr(error.__cause__, "response", {}).get("Error", {}).get("Code") in _FAILED_CONDITIONS:
                return None
            raise

    def _files(self) -> AbstractFileSystem:
        from s3fs import S3FileSystem

        return S3FileSystem(**self.fsspec_options())
