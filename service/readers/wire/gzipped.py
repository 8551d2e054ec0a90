"""Gzip, unpacked no further than a limit: a megabyte of it can hold a gigabyte."""

import gzip
import io
import zlib

from service.readers.wire.errors import BodyError, TooLargeError

GZIP_MAGIC = b"\x1f\x8b"


def gunzip(body: bytes, limit_bytes: int) -> bytes:
    """Unpack every member, and check their checksums."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(body)) as file:
            plain = file.read(limit_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise BodyError(
            f"body: is not whole gzip data ({error}). Compress it again, or send it plain "
            "without Content-Encoding."
        ) from None
    if len(plain) > limit_bytes:
        raise TooLargeError(
            f"body: after decompression it is past the limit of {limit_bytes:,} bytes. "
            "Send it in several requests."
        )
    return plain
