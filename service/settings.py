"""The service's settings. Each is an `MDM_*` environment variable and a flag of `mdm serve`."""

import ipaddress
import os
import re
from pathlib import Path
from typing import Literal, Self, cast, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

# Each right includes those before it.
Right = Literal["read", "write", "admin"]

_MIB = 2**20
_SECRET = re.compile(r"[!-~]{8,}")


class SettingsError(ValueError):
    """The service cannot start as configured. The message says what to change."""


class Settings(BaseModel):
    """A field's description is the help of its flag. Secrets stay out of the repr."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    host: str = Field(default="127.0.0.1", min_length=1, description="address to listen on")
    port: int = Field(default=8000, ge=0, le=65535, description="port; 0 picks a free one")
    workers: int = Field(default=1, ge=1, description="worker processes")
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        default="info", description="debug, info, warning or error"
    )

    data_dir: Path = Field(default=Path("mdm-data"), description="folder of the embedded server")
    redis_url: str | None = Field(
        default=None,
        repr=False,
        description="redis://, rediss://, unix://, redis+sentinel:// or redis+cluster:// URL; "
        "without one, an embedded server is started",
    )
    redis_timeout: float = Field(
        default=3.0, gt=0, description="seconds of silence from Redis before a 503"
    )
    fsync: Literal["everysec", "always"] = Field(
        default="everysec", description="when the embedded server syncs to disk: everysec or always"
    )
    wait_replicas: int = Field(
        default=0, ge=0, description="replicas that must hold a write before it is acknowledged"
    )
    cache_bytes: int = Field(
        default=192 * _MIB, ge=0, description="bytes of states and estimates cached by each worker"
    )

    tokens: str = Field(default="", repr=False, description="RIGHT:SECRET pairs, comma-separated")
    token_file: Path | None = Field(
        default=None, description="file with a read:, write: or admin:SECRET on each line"
    )
    allow_anonymous: bool = Field(
        default=False, description="listen beyond loopback although there are no tokens"
    )

    max_body_bytes: int = Field(
        default=32 * _MIB, ge=1, description="largest request body, also after decompression"
    )
    max_batch_samples: int = Field(default=1_000_000, ge=1, description="most samples in a batch")
    max_work_seconds: float = Field(
        default=20.0, gt=0, description="most work for one batch, in seconds of a typical core"
    )
    max_streams: int = Field(default=1_000_000, ge=1, description="most streams in the deployment")
    max_event_streams: int = Field(
        default=256, ge=1, description="most open event streams for each worker"
    )

    @classmethod
    def load(cls, **flags: object) -> Self:
        """Take each setting from `flags` unless it is None, else from the environment."""
        values: dict[str, object] = {
            name: text for name in cls.model_fields if (text := os.environ.get(variable(name)))
        }
        # Kubernetes gives every pod MDM_PORT=tcp://... if there is a Service named mdm.
        if str(values.get("port")).startswith("tcp://"):
            del values["port"]
        values.update({name: value for name, value in flags.items() if value is not None})
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            first = error.errors()[0]
            name = str(first["loc"][0])
            raise SettingsError(f"{flag(name)} ({variable(name)}): {first['msg']}.") from None

    @property
    def on_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def read_tokens(self) -> dict[str, Right]:
        """Map each secret to its right. Empty means that no token is asked for."""
        entries = {
            f"MDM_TOKENS, entry {number}": entry
            for number, entry in enumerate(self.tokens.split(","), 1)
            if self.tokens
        }
        if self.token_file is not None:
            entries.update(_token_lines(self.token_file))
        return dict(_parse_token(place, entry) for place, entry in entries.items())


def variable(name: str) -> str:
    return f"MDM_{name.upper()}"


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _token_lines(path: Path) -> dict[str, str]:
    try:
        lines = path.read_text(encoding="utf-8-sig", errors="replace").splitlines()
    except OSError as error:
        raise SettingsError(f"Cannot read the token file {path}: {error.strerror}.") from None
    entries = {
        f"{path}, line {number}": line
        for number, line in enumerate(lines, 1)
        if line.strip() and not line.lstrip().startswith("#")
    }
    if not entries:  # Going on would leave open a service that was meant to be closed.
        raise SettingsError(f"The token file {path} holds no token. Add a line admin:SECRET.")
    return entries


def _parse_token(place: str, entry: str) -> tuple[str, Right]:
    """Errors name the place and never the text, which may be a secret."""
    right, _, secret = entry.strip().partition(":")
    if right not in get_args(Right) or not _SECRET.fullmatch(secret):
        raise SettingsError(
            f"{place}: write a token as read:SECRET, write:SECRET or admin:SECRET, where SECRET "
            "is at least 8 ASCII characters without spaces."
        )
    return secret, cast(Right, right)
