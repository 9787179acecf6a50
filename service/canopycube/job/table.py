"""The base of every settings table."""

from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo

from canopycube.io.storage import is_url, resolve

# Backslashes part a path that was written on Windows. TOML has read some as escapes, as in "maps\trees.tif".
_WINDOWS_SEPARATORS = str.maketrans({"\\": "/", "\b": "/b", "\f": "/f", "\n": "/n", "\r": "/r", "\t": "/t"})


class Table(BaseModel):
    # Validators are built at first use, which workers seldom come to.
    model_config = ConfigDict(
        extra="forbid", frozen=True, str_strip_whitespace=True, allow_inf_nan=False, defer_build=True
    )


def from_job_folder(location: str, info: ValidationInfo) -> str:
    """Make a path absolute, starting at the `base` of the validation context."""
    if not location:
        raise ValueError("is empty; give a path or a URL")
    if not is_url(location) and not location.startswith("/"):
        location = location.translate(_WINDOWS_SEPARATORS)
    return resolve(location, (info.context or {}).get("base", "."))


def path_as_text(value: Any) -> Any:
    return value.__fspath__() if hasattr(value, "__fspath__") else value


Location = Annotated[str, BeforeValidator(path_as_text), AfterValidator(from_job_folder)]
