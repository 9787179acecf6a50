"""Telling failures that waiting can cure from those that only the user can."""

import errno
import re
import socket
import ssl
from collections.abc import Iterator

from canopycube.errors import CanopyCubeError, InputError
from canopycube.io.storage import without_secrets

# What a machine can run out of. The job is sound, so these are not input errors.
_EXHAUSTED = {
    r"No space left|not enough space on the disk|quota exceeded|QuotaExceeded|StorageFull": (
        "The disk is full ({}). Free some space and run the same command again."
    ),
    r"Too many open files": (
        "This process may not open more files ({}). Raise the limit, as with `ulimit -n 4096`, on every worker too, "
        "and run the same command again."
    ),
    r"Cannot allocate memory": "Memory ran out ({}). Use fewer workers, and run the same command again.",
}
# Faults of the settings, as the operating system, the stores and their clients word them.
_MISCONFIGURED = {
    r"ContainerNotFound|specified container does not exist|InvalidResourceName": (
        "The container does not exist ({}). Create it, or correct its name and the storage account."
    ),
    r"Authentication(Failed|Error)|Authorization(Failure|\w+Mismatch)|failed to authenticate|AzureSigningError": (
        "Azure refused access ({}). Check the account's credentials and their permissions, on every worker too."
    ),
    r"NoSuchBucket|bucket does not exist|InvalidBucketName|Invalid bucket name": (
        "The bucket does not exist ({}). Create it, or correct its name and AWS_ENDPOINT_URL."
    ),
    r"(No|Partial)CredentialsError|ProfileNotFound|credential provider|no providers in chain": (
        "There are no S3 credentials ({}). Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, on every worker too."
    ),
    r"PermanentRedirect|AuthorizationHeaderMalformed": "The bucket is in another region ({}). Set AWS_REGION to it.",
    r"Invalid endpoint": "The S3 endpoint is not an address ({}). Write AWS_ENDPOINT_URL as https://host:port.",
    r"CERTIFICATE_VERIFY_FAILED": (
        "The server's certificate is not trusted ({}). Check the address; behind a proxy that inspects traffic, "
        "name its certificate in SSL_CERT_FILE and AWS_CA_BUNDLE."
    ),
    r"PermissionError|Permission denied|AccessDenied|InvalidAccessKeyId|SignatureDoesNotMatch|(Expired|Invalid)Token": (
        "Access was refused ({}). Check permissions and credentials, on every worker too."
    ),
    r"Read-only file system|Not a directory|File name too long|File exists": (
        "A path cannot be used ({}). Set `output` and `work` to folders that can be written."
    ),
}
# What a network, or a disk mounted over one, reports while it is away. Not every system has every name.
_PASSING_NAMES = (
    "EAGAIN EBUSY ECOMM EHOSTDOWN EHOSTUNREACH EIO ENETDOWN ENETRESET ENETUNREACH ENOTCONN EREMOTEIO ESTALE"
)
_PASSING_ERRNOS = {getattr(errno, name) for name in _PASSING_NAMES.split() if hasattr(errno, name)}
# The clients' base classes for a request that got no whole answer. They are named, since importing them is slow.
_TRANSPORT_ERRORS = {
    "aiohttp": {"ClientConnectionError", "ClientPayloadError"},
    "azure": {"ServiceRequestError", "ServiceResponseError", "IncompleteReadError"},
    "botocore": {"ConnectionError", "HTTPClientError", "IncompleteReadError", "ResponseParserError", "ChecksumError"},
    "httpx": {"TransportError"},
}
_ICECHUNK_TRANSPORT = re.compile(r"object.store|dispatch|timeout|timed out|I/O|io error|stream|connection", re.I)


class ThrottledError(ConnectionError):
    """A service asks not to be called again for `seconds`."""

    LONGEST_SECONDS = 300.0

    def __init__(self, message: str, seconds: float = 0.0) -> None:
        super().__init__(message)
        self.seconds = seconds


def lasting_failure(error: Exception) -> CanopyCubeError | None:
    """Return the error to show for a failure that only the user can cure, and None for any other."""
    text = " ".join(f"{type(cause).__name__}: {cause}" for cause in _causes(error))
    for kind, messages in ((CanopyCubeError, _EXHAUSTED), (InputError, _MISCONFIGURED)):
        for pattern, message in messages.items():
            if re.search(pattern, text, re.IGNORECASE if kind is CanopyCubeError else 0):
                return kind(message.format(reason_for(error)))
    return None


def may_pass(error: Exception) -> bool:
    """Whether an error says that a service or a disk is away, so that another attempt can succeed."""
    if type(error).__module__.startswith("icechunk"):
        return bool(_ICECHUNK_TRANSPORT.search(reason_for(error)))
    if isinstance(error, ConnectionError | TimeoutError | socket.gaierror | ssl.SSLError):
        return True
    for cause in _causes(error):
        if (status := http_status(cause) or 0) >= 400:
            # S3 answers 400 to an upload that stalled.
            return is_passing(status) or "RequestTimeout" in str(cause)
        for kind in type(cause).__mro__:
            if kind.__name__ in _TRANSPORT_ERRORS.get(kind.__module__.partition(".")[0], ()):
                return True
    return isinstance(error, OSError) and error.errno in _PASSING_ERRNOS


def is_passing(status: int) -> bool:
    """Whether an HTTP status asks the caller to come back later."""
    return status >= 500 or status in (408, 425, 429)


def http_status(error: BaseException) -> int | None:
    """Return the status of the answer that a client's error stands for."""
    response = getattr(error, "response", None)
    if isinstance(response, dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return getattr(response, "status_code", None)


def reason_for(error: BaseException) -> str:
    """Return an error's text on one line, without secrets and without the call stack that Icechunk adds."""
    lines = (line.strip() for line in str(error).splitlines())
    causes = [line.removeprefix("x ").lstrip("|`-> ") for line in lines if not re.match(r"\|( |$)", line)]
    # Azure's client repeats the whole answer, with the text that was signed.
    text = re.split(": : context:|: RequestId:", ": ".join(causes))[0]
    return without_secrets(text) or type(error).__name__


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        # botocore keeps the error that it replaces among its arguments.
        inner = getattr(error, "kwargs", {}).get("error")
        error = inner if isinstance(inner, BaseException) else error.__cause__
