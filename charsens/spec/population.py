"""Assembles a spec's parts into a population."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from charsens import limits
from charsens.errors import InputError, listed, suggest
from charsens.expressions.graph import (
    Value,
    lift,
    substitute,
    symbol,
    symbols_in,
)
from charsens.expressions.references import TIME, TIME_NAME, resolved, written_in
from charsens.expressions.singularities import with_limits
from charsens.expressions.splines import Spline
from charsens.models.builtin import BUILT_IN
from charsens.models.dosing import Dosing
from charsens.models.equations import Equations
from charsens.models.field import BuiltIn
from charsens.models.network import Network
from charsens.models.population import Population, sampled_symbol
from charsens.models.reactions import langevin_columns
from charsens.sbml.langevin import noise_columns
from charsens.sbml.system import start_of
from charsens.spec.boundaries import Boundaries, read_boundaries, with_drifts, with_walls
from charsens.spec.compatibility import check_combination
from charsens.spec.interventions import imported_events, read_dose, read_event
from charsens.spec.labels import code_of, label_conditions
from charsens.spec.measurement import censored, in_classes, read_factors, read_observables
from charsens.spec.networks import may_be_written, must_be_written
from charsens.spec.noise import with_noise
from charsens.spec.parameters import Spread
from charsens.spec.reactions import jump_process
from charsens.spec.schema import Document
from charsens.spec.scope import Scope, known_parameters
from charsens.spec.strata import with_strata
from charsens.spec.weighting import entered, with_weight


def build_population(
    document: Document, sampled: Sequence[str], tables: Mapping[str, Spline]
) -> tuple[Population, list[Spread]]:
    """`sampled` names the states that start from the initial sample."""

    def built(written_out: bool) -> tuple[Population, list[Spread]]:
        scope = Scope(document, tables, written_out)
        population = _population(scope, tuple(sampled))
        check_combination(document, population)
        return population, scope.spreads

    written_out = must_be_written(document)
    try:
        return built(written_out)
    except InputError:
        if written_out or not may_be_written(document):
            raise
        return built(written_out=True)


def _population(scope: Scope, sampled: tuple[str, ...]) -> Population:
    document = scope.document
    drawn = {
        name: scope.read(text, f"random.{name}", draws=True)
        for name, text in document.random.items()
    }
    for name, value in drawn.items():
        scope.forbid(
            value, f"random.{name}", [*scope.states, TIME_NAME], "is fixed for each individual"
        )
    random = resolved(drawn, "random")
    initial = with_limits(_initial(scope, sampled, random))
    if scope.imported:
        starts = {start_of(name): value for name, value in zip(scope.states, initial)}
        scope.definitions = written_in(scope.definitions, starts) | starts
        random = written_in(random, starts)
    release = scope.of_model("release", random, draws=True)
    if release:
        fixed = "is fixed for each individual"
        scope.forbid(release, "model.release", [*scope.states, TIME_NAME], fixed)
    doses = [read_dose(scope, number, random) for number in range(len(document.doses))]
    doses = [d if d.duration else replace(d, amount=entered(release) * d.amount) for d in doses]
    boundaries = _boundaries(scope, random)
    dosing = Dosing(list(map(boundaries.confined, doses)), scope.known)
    events = tuple(read_event(scope, number, random) for number in range(len(document.events)))
    events = (*imported_events(scope, random), *events)
    individual_draws = len(scope.draws)
    given = [*scope.states, *(scope.imported.observable if scope.imported else ())]
    observables = dict(
        zip(given, substitute(substitute(list(map(symbol, given)), scope.definitions), random))
    )
    observables |= read_observables(scope, random)
    values = scope.guarded(list(observables.values()), kinks=True)
    observables = dict(zip(observables, values))
    factors = read_factors(scope, release, observables, random)
    observables = in_classes(scope, censored(scope, observables))
    spreads = substitute([spread.value for spread in scope.spreads], random)
    scope.spreads[:] = [replace(s, value=value) for s, value in zip(scope.spreads, spreads)]
    network = _network(scope)
    outputs = tuple(symbol(f"network {name}") for name in scope.states)
    field = Equations(scope.states, outputs) if network else _field(scope)
    if dosing.valves:
        inflows = (dosing.inflow(symbol(name)) for name in scope.states)
        field = Equations(
            scope.states, tuple(rate + inflow for rate, inflow in zip(field.rates, inflows))
        )
    guarded = partial(scope.guarded, kinks=False)
    jumps = jump_process(document, scope.reactions, scope.definitions, guarded)
    population = Population(
        field,
        scope.fitted,
        scope.known,
        tuple(scope.draws),
        individual_draws,
        sampled,
        {name: random[symbol(name)] for name in drawn},
        tuple(initial),
        observables,
        dosing,
        events,
        network,
        tables=scope.tables,
        jumps=jumps and jumps.substituted(random),
    )
    population = with_noise(population, document.model, scope.level, _reaction_noise(scope))
    population = with_drifts(with_weight(*with_walls(population, factors, boundaries)))
    _check_complete(scope, population)
    written_out = written_in(scope.definitions, random) | random
    population = replace(
        population, terms=scope.calls.called_terms(written_out), steady_state=_rest(scope)
    )
    return with_strata(
        population, document, scope.labels, scope.calls.mixtures, scope.calls.picks, written_out
    )


def _boundaries(scope: Scope, random: Mapping[Value, Value]) -> Boundaries:
    def read(text: str, place: str) -> Value:
        (value,) = substitute([scope.read(text, place)], random)
        scope.forbid(value, place, [*scope.states, TIME_NAME], "is fixed for each individual")
        return value

    known = known_parameters(scope.document)
    return read_boundaries(scope.document, scope.states, known, read, scope.spreads)


def _rest(scope: Scope) -> dict[Value, Value] | None:
    model, place = scope.document.model, "model.steady_state.conditions"
    if model.steady_state is None:
        return None
    # Just before the start, so that a stimulus step(t) is still off.
    rest = {TIME: lift(model.start_time - 1e-12 * max(1.0, abs(model.start_time)))}
    texts = {name: own for name, own in scope.labels.items() if isinstance(own[0], str)}
    unread = {name for name in label_conditions(scope.document)[0] if name not in scope.labels}
    for name, value in model.steady_state.conditions.items():
        if name not in (names := [*scope.known, *scope.fitted]):
            raise InputError(
                f"{place}.{name} is not a condition or a parameter. {suggest(name, names)}"
            )
        if name not in unread:
            rest[symbol(name)] = lift(code_of(texts, name, value, place))
    return rest


def _initial(scope: Scope, sampled: Sequence[str], random: Mapping[Value, Value]) -> list[Value]:
    texts, imported = scope.document.initial, scope.imported
    defaults, carriers = (imported.starts, imported.carriers) if imported else ({}, {})
    for name in (name for name in texts if name not in (*scope.states, *carriers)):
        raise InputError(f"initial.{name} is not a state. {suggest(name, scope.states)}")
    values = {name: sampled_symbol(name) for name in sampled}
    for name in (*scope.states, *carriers):
        if name in sampled and name in texts:
            raise InputError(f"{name} starts from both [initial] and [initial_sample]. Keep one.")
        if name not in (*sampled, *texts, *defaults, *carriers):
            raise InputError(
                f"initial.{name} is missing. Every state needs a law, such as {name} = "
                '"normal(0, 1)", a number, or a column in [initial_sample].'
            )
        if name in texts:
            values[name] = scope.read(texts[name], f"initial.{name}", draws=True)
    for name, (state, compartment) in carriers.items():
        if name in values and state in values:
            raise InputError(
                f"{name} and {state} are one species, and both are given a start. Keep one."
            )
        if name in values:
            values[state] = values.pop(name) * scope.resolve(symbol(compartment), "initial")
    # Here a state means its first value.
    start = {start_of(name): symbol(name) for name in defaults} | {
        TIME: lift(scope.document.model.start_time)
    }
    starts = resolved(written_in(written_in(defaults | values, random), start), "initial")
    return [starts[symbol(name)] for name in scope.states]


def _reaction_noise(scope: Scope) -> dict[str, dict[Value, Value]]:
    model = scope.document.model
    if model.chosen_kinetics != "langevin":
        return {}
    text = model.volume or "1"
    volume = scope.read(text, "model.volume")
    if volume.op == "constant" and volume.payload <= 0:
        raise InputError(
            f"model.volume = {text} should be positive: the molecules in one unit of amount."
        )
    scope.spreads.append(Spread("model.volume", "volume", volume))
    if not scope.imported:
        return langevin_columns(scope.reactions, volume)
    columns = noise_columns(scope.imported, volume, model.reaction_noise)
    return {name: written_in(column, scope.definitions) for name, column in columns.items()}


def _check_complete(scope: Scope, population: Population) -> None:
    missing = scope.imported.missing if scope.imported else {}
    needed = [
        *population.rates,
        *population.initial,
        *population.jump_values,
        *population.observables.values(),
    ]
    for name in (name for name in symbols_in(needed if missing else ()) if name in missing):
        raise InputError(f"{scope.document.model.sbml}: {missing[name]}")


def _network(scope: Scope) -> Network | None:
    model = scope.document.model
    if model.builtin != "neural":
        return None
    network = Network(
        (
            len(scope.states),
            *((32, 32) if model.hidden is None else model.hidden),
            len(scope.states),
        )
    )
    if network.weights > limits.NETWORK_WEIGHTS:
        raise InputError(
            f"model.hidden makes more than {limits.NETWORK_WEIGHTS:,} weights, the limit."
        )
    for name in set(network.weight_names()).intersection(scope.fitted):
        raise InputError(
            f"parameters.{name} has the name of one of the network's weights. Rename it."
        )
    return network


def _field(scope: Scope) -> BuiltIn | Equations:
    model = scope.document.model
    if not model.builtin:
        noisy = bool(model.noise) or model.chosen_kinetics == "langevin"
        return Equations(scope.states, tuple(scope.guarded(list(scope.rates().values()), noisy)))
    field = BUILT_IN[str(model.builtin)]
    declared = [*scope.document.parameters, *scope.document.random, *scope.known]
    for name in (name for name in field.parameters if name not in declared):
        spare = listed(
            other for other in scope.document.parameters if other not in field.parameters
        )
        raise InputError(
            f"parameters.{name} is missing: the {model.builtin} model needs "
            f"{listed(field.parameters)}. Give a number, or {{ start = ... }} to fit "
            f"it.{f' The spec also has {spare}.' if spare else ''}"
        )
    return field
