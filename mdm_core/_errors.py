"""The errors of the core. Each message names the field, the cause and the remedy."""


class MdmError(ValueError):
    """The root of every error that the core raises on purpose."""


class SpecError(MdmError):
    """The spec is malformed, or asks for something that its model cannot give."""


class BatchError(MdmError):
    """The batch does not suit the stream. None of it was applied."""


class TooMuchWork(BatchError):
    """The batch would take too long. The message names a size that would do."""


class StateError(MdmError):
    """Stored state is damaged, or was written by a newer release."""


class ExportError(MdmError):
    """The export format does not suit the model or the estimate."""


class CancelledError(MdmError):
    """The caller asked for the work to stop. None of it was kept."""
