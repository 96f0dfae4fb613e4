"""What every kind of run holds."""

import platform
from dataclasses import dataclass, field
from functools import cache
from typing import Annotated

from charsens.results.views import Shown
from charsens.results.warnings import Notice
from charsens.version import __version__

SBML_FILE = "spec.xml"


@cache
def _versions() -> dict[str, str]:
    from importlib.metadata import version

    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "h5py")}
    return {"charsens": __version__, "python": platform.python_version(), **libraries}


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The object that --json prints."""

    kind: str
    status: str
    message: str | None = None  # why it failed
    name: str
    warnings: list[Notice] = field(default_factory=list)

    @property
    def finished(self) -> bool:
        return self.status in ("converged", "finished", "not-converged")


@dataclass(frozen=True, kw_only=True)
class Result:
    """The contents of run.h5."""

    summary: Annotated[Summary, Shown.AS_JSON]
    spec: str  # as TOML
    sbml: Annotated[str | None, Shown.IF_SET] = None  # the text of the file that it names
    # Where the spec does not hold the equations itself: each state, and its rate as text.
    states: Annotated[list[str] | None, Shown.IF_SET] = None
    rates: Annotated[list[str] | None, Shown.IF_SET] = None
    versions: dict[str, str] = field(default_factory=_versions)
