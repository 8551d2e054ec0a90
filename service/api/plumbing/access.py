"""Who may do what: tokens where there are any, and otherwise no page from another site."""

import hashlib
import hmac
import ipaddress
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import get_args
from urllib.parse import urlsplit

from service.api.plumbing.problems import Problem
from service.settings import Right, Settings

_RIGHTS = get_args(Right)

# Nobody can register a name under these, so nobody outside can point one at this machine.
_PRIVATE_SUFFIXES = (".localhost", ".local", ".internal", ".home.arpa")
_CHALLENGE = {"WWW-Authenticate": 'Bearer realm="mdm"'}


class Access:
    """The two checks that stand before a route."""

    def __init__(self, settings: Settings) -> None:
        tokens = settings.read_tokens()
        self._rights = [(_digest(token.encode()), right) for token, right in tokens.items()]
        self.has_tokens = bool(tokens)
        self._loopback_only = settings.on_loopback

    def check_tokens(self, offered: Sequence[bytes], needed: Right) -> None:
        """`offered` holds whatever in the request may be meant as its token."""
        if not offered:
            detail = "Authorization: no token was sent. Send the header as `Bearer TOKEN`."
            raise Problem(401, detail, _CHALLENGE)
        # Digests are equally long, and all are compared, so the time taken tells nothing.
        held = [
            right
            for digest in map(_digest, offered)
            for known, right in self._rights
            if hmac.compare_digest(known, digest)
        ]
        if not held:
            detail = "Authorization: the token is not known. Use one that the service was given."
            raise Problem(401, detail, _CHALLENGE)
        if _RIGHTS.index(held[0]) < _RIGHTS.index(needed):
            raise Problem(
                403,
                f"Authorization: this token has the {held[0]} right. Use one with the {needed} "
                "right.",
            )

    def check_origin(self, method: str, headers: Mapping[bytes, bytes]) -> None:
        """Without tokens, any page open in a browser here could otherwise reach the streams."""
        if self.has_tokens:
            return
        host = headers.get(b"host", b"").decode("latin-1").lower()
        if _from_another_site(method, host, headers):
            raise Problem(
                403,
                "Origin: the request comes from another web origin, which a service without "
                "tokens refuses. Use the dashboard, or a program other than a browser.",
            )
        # After DNS rebinding a hostile page counts as the same origin; only Host gives it away.
        if (self._loopback_only or _from_a_browser(headers)) and not _is_private(host):
            raise Problem(
                403,
                f"Host: {host!r:.80} is a public name, which a service without tokens refuses. "
                "Use localhost or the IP address, or give the service tokens.",
            )


def _digest(token: bytes) -> bytes:
    return hashlib.sha256(token).digest()


def _from_another_site(method: str, host: str, headers: Mapping[bytes, bytes]) -> bool:
    origin = headers.get(b"origin")
    if origin is not None:
        return origin.decode("latin-1").lower().partition("://")[2] != host
    followed_link = method == "GET" and headers.get(b"sec-fetch-dest") == b"document"
    return headers.get(b"sec-fetch-site") in (b"cross-site", b"same-site") and not followed_link


def _from_a_browser(headers: Mapping[bytes, bytes]) -> bool:
    return b"origin" in headers or headers.get(b"user-agent", b"").startswith(b"Mozilla/")


@lru_cache(maxsize=64)
def _is_private(host: str) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
        if "." in name and not name.endswith(_PRIVATE_SUFFIXES):
            ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
