"""Which features cannot be combined. Both the refusals and docs/combinations.md come from here."""

import math
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple, TypeAlias

from charsens.errors import InputError
from charsens.expressions.graph import ZERO, Value, moved_by, ordered, symbol, symbols_in
from charsens.models.network import CALL
from charsens.models.population import Population
from charsens.models.switches import JUMPING, Event
from charsens.models.weighting import LOG_WEIGHT, OFFSPRING
from charsens.spec import schema


class Feature(Enum):
    """Each in the words of a spec, as Markdown."""

    NOISE = "`[model.noise]`"
    DISCRETE = '`model.kinetics = "discrete"`'
    SIMULATED_JUMPS = '`solver.method = "ssa"`, whether it is set or chosen'
    SPECIES_INFUSED = "an infusion of a species"
    EVENTS = "`[[events]]`"
    BOUNDARIES = "`[boundaries]`"
    WALLS = "a boundary that reflects or absorbs"
    STEADY_STATE = "`[model.steady_state]`"
    NEURAL = '`builtin = "neural"`'
    TERMS = "`[model.networks]`"
    LAYERS = '`builtin = "neural"`, or `[model.networks]` of over 1,000 weights'
    SWITCHES = "an equation that jumps at a state's level, or at a fitted or random time"
    TABLES = "an equation that calls `[tables]`"
    OTHER_CALLS = "a network that is called outside the equations"
    MIXTURE = "`bernoulli()` or `categorical()`"
    QUANTILES = "`poisson()`, `binomial()`, `gamma()` or `beta()`"
    BY = "a parameter's `by`"
    RANDOM_EFFECTS = "a prior whose spread is fitted"
    TIMED_DOSES = "doses whose time or duration is fitted or random"
    FITTED_BOLUS = "a bolus whose time is fitted"
    STATE_NOISE = "noise that depends on a state"
    JUMPS = "an equation that jumps where a state crosses a level"
    REPEATED_OFFSPRING = "`[[events]]` with `offspring` at a level of a state that they do not set"
    WEIGHTS = "`model.growth`, `model.release`, `model.size`, `offspring` or `[detection]`"
    RELEASE = "`model.release`"
    SIZE = "`model.size`"
    BINS = "`data.bins`"
    DENSITY = "`data.density`"
    ROW_WEIGHTS = "`data.weight`"
    MOMENTS = "`data.moments`"
    OWN_TIMES = "rows that each have a time of their own"
    INDIVIDUALS = "a `data.group` of individuals"
    NO_DISCREPANCY = '`fit.discrepancy = "none"`'
    FOLLOW = "`--follow`"
    SYNTHETIC = "synthetic targets"
    EULERIAN = "an Eulerian `fit.sensitivity`"
    STIFF = '`solver.method = "stiff"`'
    STOCHASTIC = '`fit.method = "shampoo"` or `"adam"`'
    OPTIMAL_WEIGHTS = '`fit.weights = "optimal"`'
    BOOTSTRAP = "`fit.bootstrap`"
    LOG_DENSITY = "`--log-density`"
    DESIGN = "`design`"
    SAMPLE = "`sample`"
    IMPUTE = "`impute`"
    SUMMARY = "`data.summary`"


class Conflict(NamedTuple):
    feature: Feature
    other: Feature
    reason: str
    remedy: str


# The features that are in use, each with any words that name its place more exactly.
Used: TypeAlias = dict[Feature, str | None]

SMOOTH_STEP = "Write it as a steep smooth step, such as `sigmoid((x - level)/width)`."
_SETTLE = (
    "Instead, let the population settle from an earlier `model.start_time`, and switch the "
    "stimulus on with `step(t)`."
)
_PATHWISE, _LEAVE_OUT = 'Fit with `fit.sensitivity = "pathwise"`.', "Leave it out."
_EQUATIONS = "Write `[model.equations]` that call `[model.networks]` of up to 1,000 weights."
_TORN = "they tear the density"
_RESAMPLED = "each snapshot shows other individuals"
_NO_SIZE = "Remove `model.size`."
_LANGEVIN = 'Use `model.kinetics = "langevin"`.'
_F = Feature

CONFLICTS = (
    Conflict(_F.JUMPS, _F.NOISE, "a noisy path crosses that level without end", SMOOTH_STEP),
    Conflict(
        _F.FITTED_BOLUS,
        _F.STATE_NOISE,
        "the noise would jump with it",
        "Give the dose a short duration, or a known time.",
    ),
    Conflict(
        _F.REPEATED_OFFSPRING,
        _F.NOISE,
        "a noisy path crosses that level without end",
        "Set that state, or a flag that `when` reads.",
    ),
    Conflict(_F.DISCRETE, _F.NOISE, "its simulation has no Wiener steps", _LANGEVIN),
    Conflict(
        _F.DISCRETE, _F.BOUNDARIES, "its simulation knows no walls", "Make the rates vanish there."
    ),
    Conflict(
        _F.DISCRETE,
        _F.RELEASE,
        "all its individuals start together",
        "Multiply the rates by `step(t - lag)`.",
    ),
    Conflict(
        _F.DISCRETE,
        _F.TIMED_DOSES,
        "all its individuals share their doses",
        "Write it as one of `[[events]]`.",
    ),
    Conflict(
        _F.DISCRETE, _F.SPECIES_INFUSED, "molecules come whole", "Write a reaction that makes them."
    ),
    Conflict(_F.DISCRETE, _F.EULERIAN, "counts have no density", "Remove that setting."),
    Conflict(_F.DISCRETE, _F.TERMS, "a learned rate may be negative", _LANGEVIN),
    Conflict(_F.LOG_DENSITY, _F.DISCRETE, "counts have no density", _LEAVE_OUT),
    Conflict(_F.WALLS, _F.EULERIAN, "the density has an edge there", _PATHWISE),
    Conflict(_F.BOUNDARIES, _F.STEADY_STATE, "the search for rest knows no walls", _SETTLE),
    Conflict(_F.BOUNDARIES, _F.LAYERS, "its solver knows no walls", _EQUATIONS),
    Conflict(_F.LOG_DENSITY, _F.BOUNDARIES, "several paths lead to one point", _LEAVE_OUT),
    Conflict(_F.STEADY_STATE, _F.LAYERS, "its solver has no stiff method", _SETTLE),
    Conflict(_F.STEADY_STATE, _F.EULERIAN, "individuals at rest have no density", _SETTLE),
    Conflict(_F.EULERIAN, _F.STIFF, "a stiff problem cannot be run backwards", _PATHWISE),
    Conflict(_F.EULERIAN, _F.LAYERS, "its gradient comes from a reverse pass", _PATHWISE),
    Conflict(_F.EULERIAN, _F.QUANTILES, "it needs laws that are made of normal draws", _PATHWISE),
    Conflict(_F.EULERIAN, _F.EVENTS, _TORN, _PATHWISE),
    Conflict(_F.EULERIAN, _F.TIMED_DOSES, _TORN, _PATHWISE),
    Conflict(_F.LAYERS, _F.STIFF, "its reverse pass is through RK4", "Remove that method."),
    Conflict(_F.LAYERS, _F.EVENTS, "all its particles take the same steps", _EQUATIONS),
    Conflict(_F.LAYERS, _F.TIMED_DOSES, "all its particles take the same steps", _EQUATIONS),
    Conflict(_F.LAYERS, _F.SWITCHES, "all its particles take the same steps", SMOOTH_STEP),
    Conflict(_F.LAYERS, _F.TABLES, "its solver does not watch their edges", _EQUATIONS),
    Conflict(_F.LAYERS, _F.OTHER_CALLS, "its reverse pass is through the field", _EQUATIONS),
    Conflict(_F.NEURAL, _F.TERMS, "it has no equations to call them", _EQUATIONS),
    Conflict(
        _F.LAYERS, _F.QUANTILES, "its reverse pass knows only normal and uniform laws", _EQUATIONS
    ),
    Conflict(_F.LAYERS, _F.BY, "it solves one set of parameters at a time", _EQUATIONS),
    Conflict(_F.LAYERS, _F.WEIGHTS, "its reverse pass carries no weight", _EQUATIONS),
    Conflict(_F.LAYERS, _F.BINS, "its reverse pass sees no jump", _EQUATIONS),
    Conflict(
        _F.RELEASE,
        _F.STEADY_STATE,
        "an individual stands still until it enters",
        "Give its resting state in `[initial]`.",
    ),
    Conflict(_F.SIZE, _F.DENSITY, "a curve in arbitrary units counts nobody", _NO_SIZE),
    Conflict(_F.SIZE, _F.ROW_WEIGHTS, "weights in arbitrary units count nobody", _NO_SIZE),
    Conflict(_F.SIZE, _F.MOMENTS, "that table has no sizes", "Use `data.summary`."),
    Conflict(_F.SIZE, _F.OWN_TIMES, "no snapshot is counted whole", _NO_SIZE),
    Conflict(_F.SIZE, _F.INDIVIDUALS, "each group is taken for a whole tube", _NO_SIZE),
    Conflict(
        _F.DENSITY,
        _F.NO_DISCREPANCY,
        "a curve's errors come from the misses alone",
        "Remove that setting.",
    ),
    Conflict(
        _F.OPTIMAL_WEIGHTS,
        _F.STOCHASTIC,
        "the gradient's estimators weigh each moment alone",
        'Use `fit.method = "gauss-newton"`, or `fit.weights = "diagonal"`.',
    ),
    Conflict(
        _F.RANDOM_EFFECTS,
        _F.STOCHASTIC,
        "the spread and the search take turns",
        'Use `fit.method = "gauss-newton"`, or give the spread a number.',
    ),
    Conflict(
        _F.RANDOM_EFFECTS,
        _F.SYNTHETIC,
        "they have one truth for all labels",
        "Fit rows from `charsens simulate`, or give the spread a number.",
    ),
    Conflict(_F.BOOTSTRAP, _F.SYNTHETIC, "it resamples measured data", "Remove it."),
    Conflict(_F.LOG_DENSITY, _F.NOISE, "no noisy path carries one", _LEAVE_OUT),
    Conflict(
        _F.LOG_DENSITY, _F.QUANTILES, "it needs laws that are made of normal draws", _LEAVE_OUT
    ),
    Conflict(_F.LOG_DENSITY, _F.STIFF, "only the explicit methods carry one", _LEAVE_OUT),
    Conflict(_F.LOG_DENSITY, _F.LAYERS, "its solver carries none", _LEAVE_OUT),
    Conflict(_F.LOG_DENSITY, _F.MIXTURE, "a path carries that of its own kind alone", _LEAVE_OUT),
    Conflict(_F.LOG_DENSITY, _F.STEADY_STATE, "individuals at rest have no density", _LEAVE_OUT),
    Conflict(_F.LOG_DENSITY, _F.EVENTS, _TORN, _LEAVE_OUT),
    Conflict(_F.LOG_DENSITY, _F.TIMED_DOSES, _TORN, _LEAVE_OUT),
    Conflict(_F.LOG_DENSITY, _F.WEIGHTS, _RESAMPLED, _LEAVE_OUT),
    Conflict(_F.FOLLOW, _F.WEIGHTS, _RESAMPLED, _LEAVE_OUT),
    Conflict(_F.DESIGN, _F.SIZE, "a design chooses the numbers of rows itself", _NO_SIZE),
    Conflict(_F.DESIGN, _F.DENSITY, "a curve has no cells to share out", "Plan with counts."),
    Conflict(_F.DESIGN, _F.NEURAL, "a design is for named parameters alone", "Write equations."),
    Conflict(
        _F.DESIGN, _F.TERMS, "a design is for named parameters alone", "Remove the learned terms."
    ),
    Conflict(_F.SAMPLE, _F.NEURAL, "its weights have no priors", "Write equations."),
    Conflict(_F.SAMPLE, _F.TERMS, "their weights have no priors", "Remove the learned terms."),
    Conflict(
        _F.SAMPLE,
        _F.SIMULATED_JUMPS,
        "each point draws its paths' noise afresh",
        "Use `fit.bootstrap`, or Langevin's kinetics.",
    ),
    Conflict(_F.SAMPLE, _F.SYNTHETIC, "they have no errors", "Fit rows from `charsens simulate`."),
    Conflict(_F.IMPUTE, _F.MOMENTS, "that table has no individuals", "Fit their rows."),
    Conflict(_F.IMPUTE, _F.SUMMARY, "that table has no individuals", "Fit their rows."),
)


def check_combination(
    document: schema.Document, population: Population | None = None, *others: Feature
) -> None:
    """Refuses the first conflict among what the spec uses and the `others`.

    Without a population, only what the spec's keys show is checked.
    """
    used = _in_keys(document) | dict.fromkeys(others)
    if population:
        used |= _in_expressions(population)
    if _F.NOISE in used and not document.model.noise:
        used[_F.NOISE] = document.model.reaction_noise
    for feature, other, reason, remedy in CONFLICTS:
        if feature in used and other in used:
            first, second = (used[own] or own.value for own in (feature, other))
            message = f"{first} cannot be combined with {second}: {reason}. {remedy}"
            raise InputError(message.replace("`", ""))


def as_markdown() -> str:
    rows = [
        f"| {feature.value} | {other.value} | {reason[0].upper()}{reason[1:]} | {remedy} |"
        for feature, other, reason, remedy in CONFLICTS
    ]
    return "\n".join(["| This | With this | Why not | Instead |", "|---|---|---|---|", *rows])


def _in_keys(document: schema.Document) -> Used:
    model, fit, data = document.model, document.fit, document.data
    present = {
        _F.DISCRETE: model.kinetics == "discrete",
        _F.SIMULATED_JUMPS: document.solver.method == "ssa",
        _F.STEADY_STATE: model.steady_state,
        _F.BOUNDARIES: document.boundaries,
        _F.WALLS: any(own.kind[0] != "periodic" for own in document.boundaries.values()),
        _F.NEURAL: model.builtin == "neural",
        _F.TERMS: model.networks,
        _F.EULERIAN: fit.sensitivity != "pathwise",
        _F.STIFF: document.solver.method == "stiff",
        _F.STOCHASTIC: fit.method != "gauss-newton",
        _F.OPTIMAL_WEIGHTS: fit.weights == "optimal",
        _F.BOOTSTRAP: fit.bootstrap,
        _F.NO_DISCREPANCY: fit.discrepancy == "none",
        _F.RELEASE: model.release,
        _F.SIZE: model.size,
        _F.BINS: data.bins or data.edges,
        _F.DENSITY: data.density,
        _F.ROW_WEIGHTS: data.weight,
        _F.MOMENTS: data.moments,
        _F.SUMMARY: data.summary,
    }
    used: Used = {feature: None for feature, found in present.items() if found}
    if model.builtin == "neural":
        used[_F.LAYERS] = _F.NEURAL.value
    weighing = {f"model.{key}": getattr(model, key) for key in ("growth", "release", "size")}
    weighing["[detection]"] = document.detection.when or document.detection.weight
    weighing["offspring"] = any(event.offspring for event in document.events)
    weighing["a wall that absorbs"] = any("absorb" in b.kind for b in document.boundaries.values())
    weighing["the closed ends of data.bins"] = any(
        math.isfinite(end) for own in data.edges.values() for end in (own[0], own[-1])
    )
    for place in (place for place, given in weighing.items() if given):
        used.setdefault(_F.WEIGHTS, place)
    for name, entry in document.parameters.items():
        if isinstance(entry, schema.Fitted) and entry.by:
            used.setdefault(_F.BY, f"parameters.{name}.by")
    return used


def _in_expressions(population: Population) -> Used:
    dosing, noise = population.dosing, population.noise
    boluses = (own.dose_type.lag for own in dosing.trains if own.dose.duration is None)
    present = {
        _F.NOISE: noise,
        _F.STATE_NOISE: noise and set(population.states) & set(symbols_in(noise.levels)),
        _F.SPECIES_INFUSED: population.jumps
        and any(own.duration and own.state in population.jumps.molecules for own in dosing.doses),
        _F.EVENTS: population.events,
        _F.REPEATED_OFFSPRING: any(_multiplies_again(own, population) for own in population.events),
        _F.MIXTURE: population.strata and population.strata.mixtures,
        _F.QUANTILES: population.has_quantiles,
        _F.TIMED_DOSES: dosing.timed,
        _F.FITTED_BOLUS: set(population.for_solver.named) & set(symbols_in(boluses)),
    }
    used: Used = {feature: None for feature, found in present.items() if found}
    if population.layered and population.terms:
        used |= _with_layered_terms(population)
    for name, rate in zip(population.states, population.rates) if noise else ():
        if jumps_with([rate], population.state_symbols):
            place = "model.growth" if name == LOG_WEIGHT else f"model.equations.{name}"
            used.setdefault(_F.JUMPS, f"{place}, which jumps where a state crosses a level,")
    return used


def _with_layered_terms(population: Population) -> Used:
    in_rates, others = ordered(population.rates), population.values[len(population.rates) :]
    present = {
        _F.SWITCHES: population.locates,
        _F.TABLES: any(own.op == "lookup" for own in in_rates),
        _F.OTHER_CALLS: any(
            own.op == CALL for own in ordered([*others, *population.random.values()])
        ),
    }
    used: Used = {feature: None for feature, found in present.items() if found}
    weights = sum(term.weights for term in population.terms)
    return used | {_F.LAYERS: f"[model.networks] as layers ({weights:,} weights)"}


def _multiplies_again(event: Event, population: Population) -> bool:
    read = set(map(symbol, symbols_in([event.when])))
    noisy = (
        {y for column in population.noise.columns for y in column} if population.noise else set()
    )
    multiplies = event.resets.get(symbol(OFFSPRING), ZERO) is not ZERO
    return multiplies and bool(read & noisy) and read.isdisjoint(event.resets)


def jumps_with(values: Sequence[Value], inputs: Sequence[Value]) -> bool:
    """Whether any holds a step, if, floor or mod that these inputs move."""
    moving = moved_by(values, inputs)
    return any(
        value.op in JUMPING or (value.op == "if" and value.args[0] in moving)
        for value in ordered(values)
        if value in moving
    )
