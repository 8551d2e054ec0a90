"""Stop long work from outside. Loops call `checkpoint`, so no callback is passed down to them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_check: ContextVar[Callable[[], None] | None] = ContextVar("check", default=None)


def checkpoint() -> None:
    """Raise if the work should stop. Call it between pieces of about 0.2 s at most."""
    if check := _check.get():
        check()


@contextmanager
def checking(check: Callable[[], None] | None) -> Iterator[None]:
    """Have every checkpoint of this thread call `check`, which raises to stop the work."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)
