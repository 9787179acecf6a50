"""Keys, which name a result by everything that decides its values. Nothing under [compute] and no location does."""

import hashlib
import json
from typing import Any

from pydantic import BaseModel

from canopycube.work.code import code_of


def make_key(kind: str, step: Any, *inputs: Any) -> str:
    """Return `kind/hash`, from the code that `step`, a class or function, reaches and from its settings and inputs."""
    return f"{kind}/{digest(code_of(step), inputs)}"


def digest(*parts: Any) -> str:
    """Return a hash of plain data and tables of settings."""
    return hashlib.blake2b(json.dumps(parts, sort_keys=True, default=_plain).encode(), digest_size=12).hexdigest()


def seed_from(*parts: Any) -> int:
    return int(digest(*parts)[:8], 16)


def _plain(value: Any) -> Any:
    return value.model_dump(mode="json") if isinstance(value, BaseModel) else str(value)
