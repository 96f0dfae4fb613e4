"""The defaults of [fit], which depend on the method, the model and the data."""

from collections.abc import Sequence
from dataclasses import dataclass

from charsens import limits
from charsens.arrays import Record
from charsens.models.experiment import Experiment
from charsens.spec.schema import Fit

_STOCHASTIC_KEYS = ("estimator", "step", "tau", "beta", "epsilon", "average")
# The defaults that docs/spec.md lists. Sobol points in these numbers keep the ensemble's error well
# below the data's, as `make coverage` checks. Efficient weights get so many for each row.
_PARTICLES, _PER_ROW, _MOST_PARTICLES = 16_384, 3, 2**17
# With `by`, they are halved from so many snapshots on, and again at each doubling, to the second.
_MANY_SNAPSHOTS, _FEWEST_PARTICLES = 32, 2048
_FOR_NEURAL, _FOR_TERMS, _FOR_STOCHASTIC = 256, 1024, 256
# A jump process's particles are random, so they add their share of the rows' variance.
_FOR_JUMPS, _PER_ROW_OF_JUMPS = 4096, 8


@dataclass(frozen=True)
class Settings:
    """A spec's [fit] table with every default filled in."""

    method: str
    sensitivity: str
    baseline: bool
    estimator: str
    sampling: str
    particles: int
    iterations: int
    seed: int
    weights: str
    discrepancy: str
    search: str
    starts: int
    bootstrap: int
    hold_out: list[float]
    step: float
    tau: float
    beta: float
    epsilon: float
    average: int

    @property
    def sobol(self) -> bool:
        return self.sampling == "sobol"

    @property
    def stochastic(self) -> bool:
        return self.method != "gauss-newton"


def build_settings(
    fit: Fit, experiment: Experiment, measured: bool, rows: Sequence[int] = ()
) -> Settings:
    newton, adam = fit.method == "gauss-newton", fit.method == "adam"
    efficient = newton and bool(experiment.features.adaptive)
    # The ensemble's own error should not undo what efficient weights gain.
    particles = min(
        max(_PARTICLES, 1 << (_PER_ROW * max(rows, default=0) * efficient).bit_length()),
        _MOST_PARTICLES,
    )
    population = experiment.population
    if population.strata and population.strata.by:
        # Many labels have few rows each.
        particles = max(
            _FEWEST_PARTICLES, particles >> (len(experiment.times) // _MANY_SNAPSHOTS).bit_length()
        )
    if experiment.simulates_jumps:
        wanted = 1 << (_PER_ROW_OF_JUMPS * max(rows, default=0)).bit_length()
        particles = min(max(_FOR_JUMPS, wanted), _MOST_PARTICLES)
    if population.networks:
        large = len(population.fitted) - len(population.named) > limits.WRITTEN_WEIGHTS
        particles = _FOR_NEURAL if population.network or large else _FOR_TERMS
    defaults: Record = {
        "baseline": newton,
        "sampling": "sobol" if newton else "random",
        "particles": particles if newton else _FOR_STOCHASTIC,
        "iterations": 200 if newton else 10_000,
        "weights": ("optimal" if efficient else "diagonal") if measured else "identity",
        "discrepancy": "auto",
        "beta": 0.999 if adam else 0.99,
        "epsilon": 1e-8 if adam else 1e-3,
    }
    values = fit.model_dump(exclude={"loss"}) | {
        key: value for key, value in defaults.items() if getattr(fit, key) is None
    }
    # Weights have no rough guess to be off by, and a stochastic method has no end to restart from.
    values["search"] = (fit.search or "auto") if newton and not population.networks else "local"
    if newton or values["sampling"] == "sobol":
        values["particles"] = max(2, experiment.ensemble_size(values["particles"]))
    return Settings(**values)


def resolved_table(settings: Settings) -> Record:
    """The keys that the method reads."""
    unread = ("search",) if settings.stochastic else _STOCHASTIC_KEYS
    return {
        key: value for key, value in vars(settings).items() if key not in unread and value != []
    }
