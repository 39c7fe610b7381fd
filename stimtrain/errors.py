"""The errors that users meet, each reported as one message without a traceback."""


class InputError(ValueError):
    """A setting or a file that cannot be used. Raised before any stimulation."""


class TissueError(RuntimeError):
    """The tissue raised, returned something that is not a recording, or could not be quieted."""


class WriteError(OSError):
    """A run's file could not be written, as on a full disk. What was stored before is whole."""

    def __str__(self) -> str:
        return f"cannot write {self.filename}: {self.strerror}"


class WriteDenied(WriteError, PermissionError):
    """The system refused the write, as Windows does while another program has the file open."""


def refuse(problems: list[str]) -> None:
    """Raise one `InputError` that lists every problem, if there are any."""
    if problems:
        raise InputError("\n".join(problems))
