"""What can go wrong, and the wording that errors share."""

import difflib
import importlib
import re
import shlex
import sys
from collections.abc import Iterable
from types import ModuleType

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ufffe\uffff]")


class CharsensError(Exception):
    """A failure whose message names the place, the cause and the fix."""

    exit_status = 1


class InputError(CharsensError):
    """A spec, file or argument that cannot be used as it is."""

    exit_status = 2


class ChangedInput(InputError):
    """A file no longer holds what a run was begun with."""


class ComputationError(CharsensError):
    """The input was well formed, but the computation could not be carried out."""


class DivergenceError(ComputationError):
    """Some particles, or their features, stopped being finite."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the known words, or lists them."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return (
        f"Known here: {listed(choices)}." if choices else "Nothing is declared that could go here."
    )


def listed(words: Iterable[str], most: int = 24) -> str:
    every = list(words)
    return ", ".join(every[:most]) + (f" and {len(every) - most} more" if len(every) > most else "")


def import_extra(module: str, extra: str, purpose: str, package: str | None = None) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs the '{extra}' extra. Install it with `pip install "
            f'{package or module}`, or with `pip install ".[{extra}]"` in a checkout of charsens.'
        ) from None


def visible(text: str) -> str:
    """Control characters as escapes, so that a file's text steers no terminal and breaks no XML."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def quoted(path: object) -> str:
    """As one word of a command in this system's shell."""
    text = str(path)
    if sys.platform != "win32":
        return shlex.quote(text)
    # Double quotes mean the same to cmd and to PowerShell, and no path there holds one.
    return text if re.fullmatch(r"[\w.:\\/-]+", text) else f'"{text}"'
