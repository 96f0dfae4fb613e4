"""The keys of a spec, their types and their ranges."""

import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from charsens import limits
from charsens.sbml.system import System


def _as_expression(value: Any) -> Any:
    return repr(value) if type(value) in (int, float) else value


def _as_whole(value: Any) -> Any:
    """TOML reads 1e6 as a float."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _as_list(value: Any) -> Any:
    return [value] if type(value) in (str, int, float) else value


Expression = Annotated[str, BeforeValidator(_as_expression)]
Expressions = Annotated[list[Expression], BeforeValidator(_as_list), Field(min_length=1)]
Whole = Annotated[int, BeforeValidator(_as_whole)]
Count = Annotated[Whole, Field(ge=1, le=10**12)]
Positive = Annotated[float, Field(gt=0)]
Bound = Annotated[float, Field(allow_inf_nan=True)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True
    )


class SteadyState(Section):
    conditions: dict[str, float | str] = {}


class Network(Section):
    inputs: Annotated[Count, Field(le=limits.STATES)] = 1
    hidden: Annotated[list[Count], Field(max_length=16)] = [8]


class Reaction(Section):
    change: str
    rate: Expression


class Model(Section):
    builtin: str | None = None
    equations: dict[str, Expression] | None = None
    reactions: dict[str, Reaction] = {}
    kinetics: Literal["ode", "langevin", "discrete"] | None = None
    sbml: str | None = None
    volume: Expression | None = None
    definitions: dict[str, Expression] = {}
    noise: dict[str, Expression | dict[str, Expression]] = {}
    calculus: Literal["ito", "stratonovich"] = "ito"
    states: list[str] | None = None
    hidden: Annotated[list[Count], Field(max_length=16)] | None = None
    start_time: float = 0.0
    steady_state: SteadyState | None = None
    networks: dict[str, Network] = {}
    growth: Expression | None = None
    size: Expression | None = None
    release: Expression | None = None

    @property
    def chosen_kinetics(self) -> str:
        return self.kinetics or ("langevin" if self.volume else "ode")

    @property
    def reaction_noise(self) -> str:
        """The words in the spec that ask for it."""
        return "model.volume" if self.volume else 'model.kinetics = "langevin"'


class Fitted(Section):
    start: float | None = None
    truth: float | None = None
    min: Bound | None = None
    max: Bound | None = None
    scale: Literal["log", "linear"] | None = None
    prior: str | None = None
    by: str | None = None
    fixed: dict[str, float] = {}


class Features(Section):
    expressions: Expressions | None = None
    family: Literal["auto", "moments", "cdf", "histogram", "fourier", "hermite"] | None = None
    of: Expressions | None = None
    order: Annotated[Count, Field(le=32)] | None = None
    count: Annotated[Count, Field(le=limits.FEATURES)] | None = None
    pairs: Annotated[Whole, Field(ge=0)] | None = None
    range: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None


class Source(Section):
    """How to read a table of rows."""

    file: str | None = None
    columns: dict[str, str] | list[str] | None = None
    where: str | None = None
    sheet: str | int | None = None
    decimal: Literal[".", ","] | None = None
    derive: dict[str, Expression] = {}
    compensate: bool | str | None = None


class Table(Source):
    file: str
    axes: Annotated[
        list[str], BeforeValidator(_as_list), Field(min_length=1, max_length=limits.TABLE_AXES)
    ]
    value: str | None = None
    interpolation: Annotated[
        list[Literal["cubic", "linear", "previous"]], BeforeValidator(_as_list)
    ] = ["cubic"]
    outside: Annotated[list[Literal["error", "clamp", "periodic"]], BeforeValidator(_as_list)] = [
        "error"
    ]
    missing: Literal["error", "fill"] | float = "error"
    interval: Positive | None = None
    fingerprint: str | None = None


class Boundary(Section):
    low: Expression | None = None
    high: Expression | None = None
    kind: Annotated[
        list[Literal["reflect", "absorb", "periodic"]],
        BeforeValidator(_as_list),
        Field(min_length=1, max_length=2),
    ]
    velocity: str | None = None


class Snapshot(Section):
    time: float
    file: str | None = None
    conditions: dict[str, float | str] = {}
    group: str | int | None = None
    sheet: str | int | None = None


class Summary(Section):
    mean: str
    sd: str | None = None
    sem: str | None = None
    n: str | Count


class Data(Source):
    time: str = "time"
    conditions: Annotated[list[str], BeforeValidator(_as_list)] = []
    group: str | None = None
    labels: dict[str, list[float | str]] = {}
    snapshots: list[Snapshot] = []
    samples: str | None = None
    wide: str | None = None
    time_unit: Literal["s", "min", "h", "d"] | None = None
    time_origin: datetime.datetime | datetime.date | str | None = None
    censor: dict[str, Annotated[list[Bound], Field(min_length=2, max_length=2)]] = {}
    moments: str | None = None
    times: Annotated[list[float], BeforeValidator(_as_list), Field(min_length=1)] | None = None
    source: str | None = None
    count: str | None = None
    weight: str | None = None
    density: str | None = None
    bins: dict[str, Annotated[list[str], Field(min_length=2, max_length=2)]] = {}
    edges: dict[
        str, Annotated[list[Bound], Field(min_length=3, max_length=limits.CLASSES + 1)]
    ] = {}
    summary: dict[str, Summary] = {}


class Dose(Section):
    time: Expression
    state: str
    amount: Expression
    duration: Expression | None = None
    every: Expression | None = None
    count: Annotated[Count, Field(le=limits.DOSES)] | None = None
    observe: Literal["after", "before"] = "after"


class Event(Section):
    when: str
    set: dict[str, Expression] = {}
    offspring: Expression | None = None


class Detection(Section):
    when: str | None = None
    weight: Expression | None = None


class Solver(Section):
    method: Literal["auto", "rk4", "adaptive", "stiff", "fsp", "ssa"] | None = None
    dt: Positive | None = None
    networks: Literal["layers", "written"] | None = None
    tolerance: Annotated[float, Field(ge=1e-13, le=0.1)] | None = None

    @property
    def chosen_method(self) -> str:
        return self.method or ("rk4" if self.dt else "auto")


class Fit(Section):
    method: Literal["gauss-newton", "shampoo", "adam"] = "gauss-newton"
    loss: Literal["moments", "energy"] | None = None
    sensitivity: Literal["pathwise", "eulerian", "eulerian-forward"] = "pathwise"
    baseline: bool | None = None
    estimator: Literal["crossed", "split", "naive"] = "crossed"
    sampling: Literal["sobol", "random"] | None = None
    particles: Annotated[Whole, Field(ge=2, le=limits.PARTICLES)] | None = None
    iterations: Count | None = None
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    weights: Literal["identity", "diagonal", "optimal"] | None = None
    discrepancy: Literal["auto", "none"] | None = None
    search: Literal["auto", "local"] | None = None
    starts: Annotated[Count, Field(le=10_000)] = 1
    bootstrap: Annotated[Whole, Field(ge=0, le=100_000)] = 0
    hold_out: Annotated[list[float], BeforeValidator(_as_list)] = []
    step: Positive = 0.01
    tau: Positive = 50.0
    beta: Annotated[float, Field(gt=0, lt=1)] | None = None
    epsilon: Positive | None = None
    average: Annotated[Count, Field(le=1_000_000)] = 1


class Flow(Section):
    sees_time: bool | None = None
    noise: Annotated[float, Field(ge=0)] | None = None
    penalty: Annotated[float, Field(ge=0)] | None = None
    steps: Annotated[Count, Field(le=200)] | None = None
    sizes: list[Positive] | None = None


class Document(Section):
    model: Model
    parameters: dict[str, float | Fitted] = {}
    random: dict[str, Expression] = {}
    initial: dict[str, Expression] = {}
    initial_sample: Source | None = None
    observables: dict[str, Expression] = {}
    derived: dict[str, Expression] = {}
    doses: list[Dose] = []
    events: list[Event] = []
    detection: Detection = Detection()
    tables: dict[str, Table] = {}
    boundaries: dict[str, Boundary] = {}
    features: Features = Features()
    data: Data = Data()
    solver: Solver = Solver()
    fit: Fit = Fit()
    flow: Flow = Flow()
    _imported: System | None = None

    @property
    def imported(self) -> System | None:
        """The equations of `model.sbml`."""
        return self._imported
