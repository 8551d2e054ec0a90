"""Failures that the user can mend, which are shown as one line and never as a traceback."""


class CommandError(Exception):
    """A command cannot go on. The message names the cause and the remedy."""


def explain(error: Exception) -> str | None:
    """Return the line to show, or None for an error that is a defect of the program."""
    from mdm_client import ClientError
    from mdm_core import MdmError

    if isinstance(error, MemoryError):
        return "Memory ran out. Give a shorter file, or fewer columns with --columns."
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, CommandError | MdmError | ClientError | OSError):
        return " ".join(str(error).splitlines())
    return None
