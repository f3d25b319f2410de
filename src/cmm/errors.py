"""What cmm raises and warns."""

import codecs
import importlib
import io
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


class InputError(ValueError):
    """A model, config, record or argument that cannot be used. The message gives the remedy.

    >>> try:
    ...     cmm.Mode(kappa=1, eta=80)
    ... except cmm.InputError as error:
    ...     print(error)
    eta: must lie between 0 and 1, not 80; write 80 % as 0.8
    """


class NumericalError(ArithmeticError):
    """A result overflowed, or lost its digits to rounding, and so is withheld.

    >>> model = cmm.Model(modes=[cmm.Mode(kappa=0)], hamiltonian="900*Q*P", nullifiers={"N": "Q"})
    >>> try:
    ...     cmm.simulate(model, duration=1, trajectories=2, steps=10)
    ... except cmm.NumericalError:
    ...     print("withheld")
    withheld
    """


class RecordWarning(UserWarning):
    """A record's innovations are not the white noise that the model predicts.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", cmm.RecordWarning)  # stop at a record that does not fit
    """


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn, and point to the user's own line: the nearest caller that is outside cmm."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("cmm."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"this needs {module}, which is not installed; in cmm's source folder, "
            f'run: pip install ".[{extra}]"'
        ) from None


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Put the subject, such as a file, before any refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


_PLAIN = {"µ": "u", "μ": "mu", "−": "-", "–": "-", "·": "*", "×": "x", "→": "->", "∞": "inf"}
_PLAIN |= {"≤": "<=", "≥": ">=", "±": "+-", "√": "sqrt", "’": "'", "°": " deg"}


def _spell(error: UnicodeError) -> tuple[str, int]:
    """Stand in for a character that the console lacks: xi for ξ, 2 for ₂, or else its code."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    name = unicodedata.name(character, "").lower()
    letter = name.split()[-1] if name.startswith("greek") and len(name.split()) == 4 else ""
    bare = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _PLAIN.get(character) or letter or bare or ascii(character)[1:-1], error.start + 1


codecs.register_error("cmm.spell", _spell)


def cause_of(error: BaseException) -> str:
    """An error's message, without Python's "[Errno 2]"."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or "out of memory"


@contextmanager
def reporting() -> Iterator[None]:
    """For a command: one line and no traceback, on any console.

    Bad input exits with 2, a failure with 1, and Ctrl-C with 130.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and "utf" not in stream.encoding.lower():
            stream.reconfigure(errors="cmm.spell")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            yield
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            raise SystemExit(130) from None
        except (InputError, NumericalError, OSError, MemoryError) as error:
            print(f"error: {cause_of(error)}", file=sys.stderr)
            raise SystemExit(2 if isinstance(error, InputError) else 1) from None
