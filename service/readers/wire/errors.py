"""What can be wrong with a body before its values are looked at."""

from mdm_core import MdmError


class BodyError(MdmError):
    """The bytes are not in the format that they claim."""


class TooLargeError(MdmError):
    """A stated limit was passed. The message names it."""
