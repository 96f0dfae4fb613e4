"""What `sample` adds to a fit's run, at any point of its course."""

from dataclasses import dataclass
from typing import Annotated

from charsens.arrays import Array
from charsens.results.views import Shown
from charsens.results.warnings import Notice


@dataclass(frozen=True)
class Marginal:
    """All but `ess` and `r_hat` are None where only a missing prior would bound it."""

    mean: float | None
    sd: float | None
    median: float | None
    interval: list[float] | None
    ess: float
    r_hat: float


@dataclass(frozen=True)
class PosteriorSummary:
    """The object that --json prints."""

    name: str
    seed: int
    chains: int
    draws: int
    evaluations: int
    particles: int
    parameters: dict[str, Marginal]
    derived: dict[str, Marginal]
    flat_priors: list[str]  # the parameters that have no prior of their own
    warnings: list[Notice]


@dataclass(frozen=True)
class Mixture:
    """Of multivariate t laws."""

    weights: Array
    means: Array
    roots: Array  # of their scale matrices, lower triangular


@dataclass(frozen=True)
class Chains:
    """All that their next steps depend on. Places are in unconstrained coordinates."""

    seed: int
    wanted: int  # effective draws
    proposal: Mixture
    independent: float  # the share of moves that it makes
    tuned: int  # how often it has been refitted
    blocks: int  # of steps, so far
    unsolved: int  # proposals that the model could not be solved at
    places: Array  # chains × steps under this proposal × parameters, after a first place
    log_densities: Array


@dataclass(frozen=True)
class Draws:
    names: list[str]  # the parameters, then any derived quantities
    values: Array  # chains × draws × names
    summary: Annotated[PosteriorSummary, Shown.AS_JSON]

    @property
    def columns(self) -> dict[str, Array]:
        return dict(zip(self.names, self.values.reshape(-1, len(self.names)).T))


@dataclass(frozen=True)
class Posterior:
    chains: Chains
    draws: Annotated[Draws | None, Shown.IF_SET] = None  # once they have ended
