"""Resolves a spec's names and expressions into a population."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from charsens import limits
from charsens.errors import InputError, listed, suggest
from charsens.expressions.graph import (
    ONE,
    ZERO,
    Value,
    apply,
    equal,
    lift,
    select,
    substitute,
    symbol,
    symbols_in,
)
from charsens.expressions.kinks import with_kinks
from charsens.expressions.overflow import without_overflow
from charsens.expressions.parse import NAME, RESERVED, parse, parse_condition
from charsens.expressions.references import TIME, TIME_NAME, resolved, written_in
from charsens.expressions.singularities import with_limits
from charsens.expressions.splines import Spline
from charsens.models.builtin import BUILT_IN
from charsens.models.classes import binned, within_classes
from charsens.models.dosing import Dose, Dosing
from charsens.models.equations import Equations
from charsens.models.field import BuiltIn
from charsens.models.network import Network
from charsens.models.population import Population, draw_symbol, sampled_symbol
from charsens.models.reactions import langevin_columns, net_rate
from charsens.models.switches import Event, meets_exactly
from charsens.models.weighting import OFFSPRING
from charsens.sbml.langevin import noise_columns
from charsens.sbml.system import start_of
from charsens.spec.boundaries import Boundaries, read_boundaries, with_drifts, with_walls
from charsens.spec.calls import Calls
from charsens.spec.compatibility import check_combination
from charsens.spec.flow import refuse_flow
from charsens.spec.labels import code_of, condition_names, label_conditions, labels_of
from charsens.spec.networks import may_be_written, must_be_written
from charsens.spec.noise import with_noise
from charsens.spec.parameters import Spread
from charsens.spec.reactions import jump_process, read_reactions, species_names
from charsens.spec.schema import Document, Fitted
from charsens.spec.strata import with_strata
from charsens.spec.weighting import Factors, entered, with_weight


def known_parameters(document: Document) -> dict[str, float]:
    return {
        name: value for name, value in document.parameters.items() if not isinstance(value, Fitted)
    }


def state_names(document: Document) -> tuple[str, ...]:
    model = document.model
    refuse_flow(document)
    if document.imported:
        return (*document.imported.rates, *(model.equations or ()))
    if model.reactions:
        return tuple(dict.fromkeys([*species_names(model), *(model.equations or ())]))
    if model.equations or model.builtin == "neural":
        return tuple(model.equations or model.states or ())
    if model.builtin not in BUILT_IN:
        advice = suggest(str(model.builtin), [*BUILT_IN, "neural", "flow"])
        raise InputError(f"model.builtin = {model.builtin!r} is not a built-in model. {advice}")
    return BUILT_IN[model.builtin].states


def build_population(
    document: Document, sampled: Sequence[str], tables: Mapping[str, Spline]
) -> tuple[Population, list[Spread]]:
    """`sampled` names the states that start from the initial sample."""

    def built(written_out: bool) -> tuple[Population, list[Spread]]:
        builder = _Builder(document, tables, written_out)
        population = builder.population(tuple(sampled))
        check_combination(document, population)
        return population, builder.spreads

    written_out = must_be_written(document)
    try:
        return built(written_out)
    except InputError:
        if written_out or not may_be_written(document):
            raise
        return built(written_out=True)


class _Builder:
    def __init__(self, document: Document, tables: Mapping[str, Spline], written_out: bool) -> None:
        self.document, self.states, self.tables = document, state_names(document), dict(tables)
        self.known = (*known_parameters(document), *condition_names(document))
        self.fitted = tuple(name for name in document.parameters if name not in self.known)
        self.imported = document.imported
        self.draws: list[str] = []
        self.spreads: list[Spread] = []
        self.names = self._declared()
        self.definitions: dict[Value, Value] = {}
        self.labels = labels_of(document)
        self.calls = Calls(
            document.model, self.spreads, self._resolve, self._standard, tables, written_out
        )
        texts = document.model.definitions
        parsed = {
            name: self._read(text, f"model.definitions.{name}") for name, text in texts.items()
        }
        self.definitions = resolved(
            parsed | (self.imported.definitions if self.imported else {}), "model.definitions"
        )
        self.reactions = read_reactions(document.model, self._read)

    def population(self, sampled: tuple[str, ...]) -> Population:
        document = self.document
        drawn = {
            name: self._read(text, f"random.{name}", draws=True)
            for name, text in document.random.items()
        }
        for name, value in drawn.items():
            self._forbid(
                value, f"random.{name}", [*self.states, TIME_NAME], "is fixed for each individual"
            )
        random = resolved(drawn, "random")
        initial = with_limits(self._initial(sampled, random))
        if self.imported:
            starts = {start_of(name): value for name, value in zip(self.states, initial)}
            self.definitions = written_in(self.definitions, starts) | starts
            random = written_in(random, starts)
        release = self._of_model("release", random, draws=True)
        if release:
            fixed = "is fixed for each individual"
            self._forbid(release, "model.release", [*self.states, TIME_NAME], fixed)
        doses = [self._dose(number, random) for number in range(len(document.doses))]
        doses = [d if d.duration else replace(d, amount=entered(release) * d.amount) for d in doses]
        boundaries = self._boundaries(random)
        dosing = Dosing(list(map(boundaries.confined, doses)), self.known)
        events = tuple(self._event(number, random) for number in range(len(document.events)))
        events = (*self._imported_events(random), *events)
        individual_draws = len(self.draws)
        given = [*self.states, *(self.imported.observable if self.imported else ())]
        observables = dict(
            zip(given, substitute(substitute(list(map(symbol, given)), self.definitions), random))
        )
        observables |= self._observables(random)
        values = self._guarded(list(observables.values()), kinks=True)
        observables = dict(zip(observables, values))
        factors = self._factors(release, observables, random)
        observables = self._binned(self._censored(observables))
        spreads = substitute([spread.value for spread in self.spreads], random)
        self.spreads[:] = [replace(s, value=value) for s, value in zip(self.spreads, spreads)]
        network = self._network()
        outputs = tuple(symbol(f"network {name}") for name in self.states)
        field = Equations(self.states, outputs) if network else self._field()
        if dosing.valves:
            inflows = (dosing.inflow(symbol(name)) for name in self.states)
            field = Equations(
                self.states, tuple(rate + inflow for rate, inflow in zip(field.rates, inflows))
            )
        guarded = partial(self._guarded, kinks=False)
        jumps = jump_process(document, self.reactions, self.definitions, guarded)
        population = Population(
            field,
            self.fitted,
            self.known,
            tuple(self.draws),
            individual_draws,
            sampled,
            {name: random[symbol(name)] for name in drawn},
            tuple(initial),
            observables,
            dosing,
            events,
            network,
            tables=self.tables,
            jumps=jumps and jumps.substituted(random),
        )
        population = with_noise(population, document.model, self._level, self._reaction_noise())
        population = with_drifts(with_weight(*with_walls(population, factors, boundaries)))
        self._check_complete(population)
        written_out = written_in(self.definitions, random) | random
        population = replace(
            population, terms=self.calls.called_terms(written_out), steady_state=self._rest()
        )
        return with_strata(
            population, document, self.labels, self.calls.mixtures, self.calls.picks, written_out
        )

    def _declared(self) -> dict[str, str]:
        document, names = self.document, {TIME_NAME: "the time"}
        imported = self.imported.names if self.imported else []
        ids = {*self.imported.model.quantities, *imported} if self.imported else set()
        groups = {
            "a quantity of the SBML file": imported,
            "a state": self.states,
            "a parameter": document.parameters,
            "a condition": condition_names(document),
            "a random quantity": document.random,
            "a definition": document.model.definitions,
            "a network": document.model.networks,
            "an observable": [
                name for name in document.observables if name not in (*self.states, *imported)
            ],
        }
        for role, group in groups.items():
            for name in group:
                if not re.fullmatch(NAME, name) or (name in RESERVED and name not in ids):
                    raise InputError(
                        f"{name!r} cannot be the name of {role}. Use letters, digits and _, not "
                        f"starting with a digit, and none of {listed(RESERVED)}."
                    )
                if name in names:
                    raise InputError(
                        f"'{name}' is declared as {names[name]} and again as {role}. Rename one."
                    )
                names[name] = role
        for name in document.tables:
            if not re.fullmatch(NAME, name) or name in (*RESERVED, *document.model.networks):
                raise InputError(f"{name!r} cannot be the name of a table. Rename it.")
        for what, count, limit in (
            ("states", len(self.states), limits.STATES),
            ("fitted parameters", len(self.fitted), limits.FITTED_PARAMETERS),
        ):
            if count > limit:
                raise InputError(
                    f"The model has {count:,} {what} and the limit is {limit}. Use fewer."
                )
        return {
            name: role for name, role in names.items() if role not in ("an observable", "a network")
        }

    def _read(
        self, text: str, place: str, draws: bool = False, more: Collection[str] = ()
    ) -> Value:
        def draw(kind: str, first: Value, second: Value) -> Value:
            standard = self._standard("uniform" if kind == "uniform" else "normal", place)
            width = second - first if kind == "uniform" else second
            description = "high - low of uniform()" if kind == "uniform" else f"spread of {kind}()"
            self.spreads.append(
                Spread(place, description, substitute([width], self.definitions)[0])
            )
            value = first + width * standard
            return apply("exp", value) if kind == "lognormal" else value

        names = [*self.names, *more] if more else self.names
        return self._resolve(
            parse(text, place, names, draw if draws else None, self.calls.at(place)), place
        )

    def _guarded(self, values: list[Value], kinks: bool) -> list[Value]:
        """Safe from 0/0 and from overflow. With `kinks`, where a jump could not be located, a step
        that is continuous is made none.
        """
        states = list(map(symbol, self.states))
        values = with_kinks(values, [*states, *map(symbol, self.fitted)]) if kinks else values
        return without_overflow(with_limits(values), [*states, TIME])

    def _level(self, text: str, place: str) -> Value:
        return self._guarded([self._read(text, place)], kinks=True)[0]

    def _standard(self, kind: str, place: str) -> Value:
        if len(self.draws) == limits.DRAWS:
            raise InputError(f"{place}: a spec may make at most {limits.DRAWS} draws. Use fewer.")
        self.draws.append(kind)
        return draw_symbol(len(self.draws) - 1)

    def _resolve(self, value: Value, place: str) -> Value:
        """Writes out the definitions, and the tests of labels.

        Until the data are read, no label matches.
        """
        tests = {}
        for name, _, label in (
            name.partition("\0") for name in symbols_in([value]) if "\0" in name
        ):
            if name not in condition_names(self.document):
                raise InputError(
                    f"{place}: {name} is compared with a text, but is no condition. Add it to "
                    "data.conditions."
                )
            code = code_of(self.labels, name, label, place) if name in self.labels else 0.0
            tests[symbol(f"{name}\0{label}")] = select(equal(symbol(name), code), 1.0, 0.0)
        return substitute([value], self.definitions | tests)[0]

    def _boundaries(self, random: Mapping[Value, Value]) -> Boundaries:
        def read(text: str, place: str) -> Value:
            (value,) = substitute([self._read(text, place)], random)
            self._forbid(value, place, [*self.states, TIME_NAME], "is fixed for each individual")
            return value

        known = known_parameters(self.document)
        return read_boundaries(self.document, self.states, known, read, self.spreads)

    def _rest(self) -> dict[Value, Value] | None:
        model, place = self.document.model, "model.steady_state.conditions"
        if model.steady_state is None:
            return None
        # Just before the start, so that a stimulus step(t) is still off.
        rest = {TIME: lift(model.start_time - 1e-12 * max(1.0, abs(model.start_time)))}
        texts = {name: own for name, own in self.labels.items() if isinstance(own[0], str)}
        unread = {name for name in label_conditions(self.document)[0] if name not in self.labels}
        for name, value in model.steady_state.conditions.items():
            if name not in (names := [*self.known, *self.fitted]):
                raise InputError(
                    f"{place}.{name} is not a condition or a parameter. {suggest(name, names)}"
                )
            if name not in unread:
                rest[symbol(name)] = lift(code_of(texts, name, value, place))
        return rest

    def _forbid(self, value: Value, place: str, names: Collection[str], reason: str) -> None:
        for name in (name for name in symbols_in([value]) if name in names):
            shown = "t" if name == TIME_NAME else name
            raise InputError(
                f"{place} {reason}, so it cannot depend on '{shown}'. Remove that from it."
            )

    def _initial(self, sampled: Sequence[str], random: Mapping[Value, Value]) -> list[Value]:
        texts, imported = self.document.initial, self.imported
        defaults, carriers = (imported.starts, imported.carriers) if imported else ({}, {})
        for name in (name for name in texts if name not in (*self.states, *carriers)):
            raise InputError(f"initial.{name} is not a state. {suggest(name, self.states)}")
        values = {name: sampled_symbol(name) for name in sampled}
        for name in (*self.states, *carriers):
            if name in sampled and name in texts:
                raise InputError(
                    f"{name} starts from both [initial] and [initial_sample]. Keep one."
                )
            if name not in (*sampled, *texts, *defaults, *carriers):
                raise InputError(
                    f"initial.{name} is missing. Every state needs a law, such as {name} = "
                    '"normal(0, 1)", a number, or a column in [initial_sample].'
                )
            if name in texts:
                values[name] = self._read(texts[name], f"initial.{name}", draws=True)
        for name, (state, compartment) in carriers.items():
            if name in values and state in values:
                raise InputError(
                    f"{name} and {state} are one species, and both are given a start. Keep one."
                )
            if name in values:
                values[state] = values.pop(name) * self._resolve(symbol(compartment), "initial")
        # Here a state means its first value.
        start = {start_of(name): symbol(name) for name in defaults} | {
            TIME: lift(self.document.model.start_time)
        }
        starts = resolved(written_in(written_in(defaults | values, random), start), "initial")
        return [starts[symbol(name)] for name in self.states]

    def _imported_events(self, random: Mapping[Value, Value]) -> Iterator[Event]:
        for place, event in self.imported.events.items() if self.imported else ():
            when, *values = substitute(
                substitute([event.when, *event.resets.values()], self.definitions), random
            )
            self._check_reachable(when, f"{self.document.model.sbml}: {place}")
            yield replace(event, when=when, resets=dict(zip(event.resets, values)))

    def _reaction_noise(self) -> dict[str, dict[Value, Value]]:
        model = self.document.model
        if model.chosen_kinetics != "langevin":
            return {}
        text = model.volume or "1"
        volume = self._read(text, "model.volume")
        if volume.op == "constant" and volume.payload <= 0:
            raise InputError(
                f"model.volume = {text} should be positive: the molecules in one unit of amount."
            )
        self.spreads.append(Spread("model.volume", "volume", volume))
        if not self.imported:
            return langevin_columns(self.reactions, volume)
        columns = noise_columns(self.imported, volume, model.reaction_noise)
        return {name: written_in(column, self.definitions) for name, column in columns.items()}

    def _check_complete(self, population: Population) -> None:
        missing = self.imported.missing if self.imported else {}
        needed = [
            *population.rates,
            *population.initial,
            *population.jump_values,
            *population.observables.values(),
        ]
        for name in (name for name in symbols_in(needed if missing else ()) if name in missing):
            raise InputError(f"{self.document.model.sbml}: {missing[name]}")

    def _check_reachable(self, when: Value, shown: str) -> None:
        rates = self._rates()
        flowing = [TIME, *(symbol(name) for name in self.states if rates.get(name) is not ZERO)]
        if meets_exactly(when, flowing):
            raise InputError(
                f"{shown} tests a changing value for equality, which no step would meet. Use >= "
                "or <=."
            )

    def _rates(self) -> dict[str, Value]:
        rates = written_in(self.imported.rates, self.definitions) if self.imported else {}
        for name in species_names(self.document.model):
            rates[name] = net_rate(self.reactions, symbol(name))
        texts = self.document.model.equations or {}
        return rates | {
            name: self._read(text, f"model.equations.{name}") for name, text in texts.items()
        }

    def _dose(self, index: int, random: Mapping[Value, Value]) -> Dose:
        dose, place = self.document.doses[index], f"doses[{index + 1}]"
        if dose.state not in self.states:
            raise InputError(
                f"{place}.state = {dose.state!r} is not a state. {suggest(dose.state, self.states)}"
            )
        time = self._read(dose.time, f"{place}.time", draws=True)
        amount = self._read(dose.amount, f"{place}.amount", draws=True)
        every = self._read(dose.every or "0", f"{place}.every")
        self._forbid(
            every,
            f"{place}.every",
            set(self.names) - set(self.known),
            "must be known before the fit",
        )
        self._forbid(
            time, f"{place}.time", [*self.states, TIME_NAME], "is fixed for each individual"
        )
        duration = None
        if dose.duration is not None:
            duration = self._read(dose.duration, f"{place}.duration", draws=True)
            for key, value in (("duration", duration), ("amount", amount)):
                self._forbid(
                    value,
                    f"{place}.{key}",
                    [*self.states, TIME_NAME],
                    "is fixed for the whole infusion",
                )
            self.spreads.append(Spread(place, "duration", duration))
            duration = None if duration is ZERO else substitute([duration], random)[0]
        time, amount = substitute([time, amount], random)
        return Dose(
            time,
            symbol(dose.state),
            amount,
            duration,
            every,
            dose.count or 1,
            dose.observe == "before",
        )

    def _event(self, index: int, random: Mapping[Value, Value]) -> Event:
        event, place = self.document.events[index], f"events[{index + 1}]"
        when = self._resolve(
            parse_condition(event.when, f"{place}.when", self.names, self.calls.at(place)), place
        )
        rest = self.document.model.steady_state
        if {*self.states, TIME_NAME, *(rest.conditions if rest else ())}.isdisjoint(
            symbols_in([when])
        ):
            raise InputError(
                f'{place}.when = {event.when!r} never changes. Compare a state or t, as in "x > 1".'
            )
        self._check_reachable(when, f"{place}.when = {event.when!r}")
        for name in (name for name in event.set if name not in self.states):
            raise InputError(f"{place}.set.{name} is not a state. {suggest(name, self.states)}")
        values = [self._read(text, f"{place}.set.{name}") for name, text in event.set.items()]
        states = list(map(symbol, event.set))
        if event.offspring is not None:
            offspring = self._read(event.offspring, f"{place}.offspring")
            if offspring.op == "constant" and offspring.payload < 0:
                raise InputError(f"{place}.offspring = {event.offspring} should be 0 or more.")
            states, values = [*states, symbol(OFFSPRING)], [*values, symbol(OFFSPRING) * offspring]
        when, *values = substitute([when, *values], random)
        return Event(when, dict(zip(states, values)))

    def _observables(self, random: Mapping[Value, Value]) -> dict[str, Value]:
        """An observable may build on another; a state's name always means the state."""
        texts = self.document.observables
        values = {
            name: self._read(text, f"observables.{name}", True, texts)
            for name, text in texts.items()
        }
        others = resolved(
            {name: value for name, value in values.items() if name not in self.names}, "observables"
        )
        return dict(zip(values, substitute(substitute(list(values.values()), others), random)))

    def _censored(self, observables: dict[str, Value]) -> dict[str, Value]:
        """The model reports a value beyond a limit as that limit, as the data are read to."""
        for name, (low, high) in self.document.data.censor.items():
            if name not in observables:
                raise InputError(
                    f"data.censor.{name} is not a state or an observable. "
                    f"{suggest(name, observables)}"
                )
            for op, limit in (("max", low), ("min", high)):
                if math.isfinite(limit):
                    observables[name] = apply(op, observables[name], limit)
        return observables

    def _binned(self, observables: dict[str, Value]) -> dict[str, Value]:
        edges = self.document.data.edges
        return observables | {name: binned(observables[name], own) for name, own in edges.items()}

    def _of_model(
        self, key: str, random: Mapping[Value, Value], draws: bool = False
    ) -> Value | None:
        if (text := getattr(self.document.model, key)) is None:
            return None
        return substitute([self._read(text, f"model.{key}", draws)], random)[0]

    def _factors(
        self, release: Value | None, observables: Mapping[str, Value], random: Mapping[Value, Value]
    ) -> Factors:
        """In [detection] a name means what the instrument reports, as in the features."""
        document, detection = self.document, self.document.detection
        if growth := self._of_model("growth", random):
            (growth,) = self._guarded([growth], kinks=bool(document.model.noise))
        if size := self._of_model("size", random):
            varying = {*self.states, *(draw_symbol(i).payload for i in range(len(self.draws)))}
            if varying.intersection(symbols_in([size])):
                raise InputError(
                    "model.size is one number for the whole population, so it cannot depend on a "
                    "state or a random quantity. Put that part in detection.weight."
                )
        seen, weight = ONE, ONE
        if detection.when:
            place, names = "detection.when", [*self.names, *observables]
            when = parse_condition(detection.when, place, names, self.calls.at(place))
            seen = self._resolve(when, place)
        if detection.weight:
            weight = self._read(detection.weight, "detection.weight", more=list(observables))
        reported = {symbol(name): value for name, value in observables.items()}
        seen, weight = substitute([seen, weight], {**random, **reported})
        for key in ("edges", "bins", "summary"):
            for name in (name for name in getattr(document.data, key) if name not in observables):
                raise InputError(
                    f"data.{key}.{name} is not a state or an observable. "
                    f"{suggest(name, observables)}"
                )
        for name, edges in document.data.edges.items():
            seen *= within_classes(observables[name], edges)
        return Factors(growth, release, size, seen, self._guarded([weight], kinks=True)[0])

    def _network(self) -> Network | None:
        model = self.document.model
        if model.builtin != "neural":
            return None
        network = Network(
            (
                len(self.states),
                *((32, 32) if model.hidden is None else model.hidden),
                len(self.states),
            )
        )
        if network.weights > limits.NETWORK_WEIGHTS:
            raise InputError(
                f"model.hidden makes more than {limits.NETWORK_WEIGHTS:,} weights, the limit."
            )
        for name in set(network.weight_names()).intersection(self.fitted):
            raise InputError(
                f"parameters.{name} has the name of one of the network's weights. Rename it."
            )
        return network

    def _field(self) -> BuiltIn | Equations:
        model = self.document.model
        if not model.builtin:
            noisy = bool(model.noise) or model.chosen_kinetics == "langevin"
            return Equations(self.states, tuple(self._guarded(list(self._rates().values()), noisy)))
        field = BUILT_IN[str(model.builtin)]
        declared = [*self.document.parameters, *self.document.random, *self.known]
        for name in (name for name in field.parameters if name not in declared):
            spare = listed(
                other for other in self.document.parameters if other not in field.parameters
            )
            raise InputError(
                f"parameters.{name} is missing: the {model.builtin} model needs "
                f"{listed(field.parameters)}. Give a number, or {{ start = ... }} to fit "
                f"it.{f' The spec also has {spare}.' if spare else ''}"
            )
        return field
