"""The errors that users meet, each reported as one message without a traceback or a secret."""

SHORTEST_SECRET = 4  # characters; replacing every "1" would garble a traceback

_stand_ins: dict[str, str] = {}


class InputError(ValueError):
    """A setting or a file that cannot be used. Raised before any stimulation."""


class TissueError(RuntimeError):
    """The tissue raised, returned something that is not a recording, or could not be quieted."""


class WriteError(OSError):
    """A run's file could not be written, as on a full disk. What was stored before is whole."""

    def __str__(self) -> str:
        return f"cannot write {self.filename}: {self.strerror}"


def refuse(problems: list[str]) -> None:
    """Raise one `InputError` that lists every problem, if there are any."""
    if problems:
        raise InputError("\n".join(problems))


def keep_secret(secret: str, stand_in: str) -> None:
    """Have `redacted` replace `secret`. Messages are stored and shared, and a rig's may quote its key."""
    if len(secret) >= SHORTEST_SECRET:
        _stand_ins.update(dict.fromkeys((secret, repr(secret)[1:-1]), stand_in))


def redacted(text: str) -> str:
    for secret in sorted(_stand_ins, key=len, reverse=True):  # one secret may hold another
        text = text.replace(secret, _stand_ins[secret])
    return text
