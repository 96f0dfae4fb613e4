"""Assembles a population and its features into the routines that solver/driver.py runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from charsens import limits
from charsens.errors import InputError
from charsens.expressions.derive import has_jump
from charsens.kernels.emit import Buffer, Routine, slot
from charsens.kernels.folding import fold, hoist
from charsens.kernels.graph import ZERO, Value, digest, equal, less, ordered, select, substitute, symbol, total
from charsens.kernels.jit import Compiled, compile_routines, register_doubles
from charsens.kernels.vector_math import normal_quantile
from charsens.models.population import Population, draw_symbol, sampled_symbol
from charsens.solver import steppers
from charsens.solver.control import even_steps, own_steps
from charsens.solver.driver import Stage
from charsens.solver.segments import TIME, Segment, segment
from charsens.solver.systems import System
from charsens.solver.tracks import Track, Tracks, tracks_for

# A state this large has blown up, even if it has not yet overflowed.
DIVERGED = 1e150
_SMOOTH = "Write the switch as a steep smooth one, such as 0.5*(1 + tanh(x/width))."
MOVED_STEP = f"A fitted parameter moves a step() in [initial], [random] or a dose. {_SMOOTH}"


@dataclass(frozen=True)
class Options:
    sensitivity: str
    stiff: bool = False
    crossed: bool = False  # also sum each feature times its derivative
    width: int | None = None  # particles per vector; chosen for the model when None


@dataclass(frozen=True)
class Layout:
    """For each snapshot the sums are: diverged particles, φ, φ², ∂φ and, if crossed, φ ∂φ.

    The records are: the state, the sum of squares of ∂φ, and the sensitivity's extras.
    """

    widths: tuple[int, ...]  # every routine exists at each of these, from narrow to wide
    work_slots: int
    sum_slots: int
    step_slots: int
    records: int


def compile_program(
    population: Population, features: Sequence[Value], constants: Sequence[Value], options: Options
) -> Compiled:
    """`features` are functions of the state; a row of frames holds t, the `constants` and the baselines."""
    identity = (population.identity, digest([*features, *constants]), len(features), options)
    return compile_routines(identity, partial(build_routines, population, features, constants, options))


def build_routines(
    population: Population, features: Sequence[Value], constants: Sequence[Value], options: Options
) -> tuple[dict[str, Routine], Layout]:
    tracks = tracks_for(population, options.sensitivity)
    states = [symbol(name) for name in population.states]
    baselines = [symbol(f"baseline {index}") for index in range(len(features))]
    by_parameter = tracks.slopes(features, baselines)
    slopes = [row[index] for index in range(len(features)) for row in by_parameter]
    _check_size([*slopes, *tracks.forward.rates.values()], stages=6 if options.stiff else 4)
    zeros = _drop_idle(tracks, [*states, *slopes, *tracks.extras], keep_unread=options.stiff)
    slopes, extras = substitute(slopes, zeros), substitute(tracks.extras, zeros)
    _refuse_jumps(population, tracks, slopes, options)

    weight = symbol("lane weight")
    uniforms = [symbol(f"uniform {index}") for index in range(len(population.draws))]
    draws = [draw_symbol(index) for index in range(len(population.draws))]
    recorded = [*states, total(slope * slope for slope in slopes), *extras]
    records = [symbol(f"record {index}") for index in range(len(recorded))]
    clock = [symbol("lane time"), symbol("lane step")]
    scan = tracks.backward.rates if tracks.backward else {}
    work = [weight, *uniforms, *map(sampled_symbol, population.sampled), *records, *draws, *clock]
    work += [*tracks.forward.rates, *scan]
    places = {name: slot(Buffer.WORK, index) for index, name in enumerate(work)}
    places |= {symbol(name): slot(Buffer.FITTED, index) for index, name in enumerate(population.fitted)}
    places |= {symbol(name): slot(Buffer.KNOWN, index) for index, name in enumerate(population.known)}

    drawn = {z: normal_quantile(u) if kind == "normal" else u for z, u, kind in zip(draws, uniforms, population.draws)}
    start = dict(zip(tracks.forward.initial, substitute(list(tracks.forward.initial.values()), drawn)))
    start |= drawn | {clock[0]: segment(Segment.START), clock[1]: ZERO}
    routines = _moving_routines(population, tracks, zeros, clock, options) | {Stage.START: Routine(start)}
    routines = {stage: r.substituted(places | {TIME: segment(Segment.END)}) for stage, r in routines.items()}
    steps = {stage: r if options.stiff else fold(r) for stage, r in routines.items() if r.repeat_while}
    preparation, hoisted = hoist(list(steps.values()), len(Segment))
    routines.update(zip(steps, hoisted))

    terms = [select(less(total(map(abs, states)), DIVERGED), 0.0, 1.0), *features, *(f * f for f in features), *slopes]
    if options.crossed:
        terms += [features[index // len(population.fitted)] * slope for index, slope in enumerate(slopes)]
    sums = {slot(Buffer.SUMS, i): slot(Buffer.SUMS, i) + weight * term for i, term in enumerate(terms)}
    frame = {name: slot(Buffer.EVENT, index) for index, name in enumerate([TIME, *constants, *baselines])}
    routines[Stage.OBSERVE] = Routine(sums | dict(zip(records, recorded))).substituted(places | frame)

    _check_size([value for routine in routines.values() for value in routine.assignments.values()], stages=1)
    widths = (options.width,) if options.width else _widths(routines[Stage.RETREAT if scan else Stage.ADVANCE])
    named = {routine_name(stage, w): replace(r, width=w) for stage, r in routines.items() for w in widths}
    named |= {routine_name(Stage.PREPARE, width): preparation for width in widths}
    return named, Layout(widths, len(work), len(terms), len(preparation.assignments), len(records))


def routine_name(stage: Stage, width: int) -> str:
    return f"{stage.name}{width}"


def _moving_routines(
    population: Population, tracks: Tracks, zeros: Mapping[Value, Value], clock: Sequence[Value], options: Options
) -> dict[Stage, Routine]:
    # Segments end on known switches, so each switch is read once, in the middle, and never on its edge.
    jumps = [switch for switch in population.switches if switch.op == "step"]
    middle = 0.5 * (segment(Segment.START) + segment(Segment.END))
    settled = dict(zip(jumps, substitute(jumps, {TIME: middle})))

    blocks = [[symbol(name) for name in population.states], *(substitute(row, zeros) for row in tracks.tangents)]

    def system(track: Track) -> System:
        return System(dict(zip(track.rates, substitute(list(track.rates.values()), settled))), blocks)

    if options.stiff:
        sizes = [select(equal(value, 0.0), 1.0, abs(value)) for value in map(symbol, population.fitted)]
        advance = own_steps(system(tracks.forward), steppers.rodas, sizes, clock)
    else:
        advance = even_steps(system(tracks.forward), steppers.rk4)
    routines = {Stage.ADVANCE: advance, Stage.DOSE: Routine(tracks.forward.dosed)}
    if tracks.backward:
        routines[Stage.TURN] = Routine(tracks.backward.initial)
        routines[Stage.UNDOSE] = Routine(tracks.backward.dosed)
        routines[Stage.RETREAT] = even_steps(system(tracks.backward), steppers.rk4, backward=True)
    return routines


def _drop_idle(tracks: Tracks, outputs: Sequence[Value], keep_unread: bool) -> dict[Value, Value]:
    """Removes the unknowns that stay zero or that no output needs, and returns the former mapped to ZERO."""
    both = [track for track in (tracks.forward, tracks.backward) if track]
    tables = [table for track in both for table in (track.initial, track.rates, track.dosed)]
    zeros = {unknown: ZERO for track in both for unknown in track.rates if " " in unknown.payload}
    while True:
        reduced = [dict(zip(table, substitute(list(table.values()), zeros))) for table in tables]
        moving = {name for table in reduced for name, value in table.items() if value is not ZERO}
        if moving.isdisjoint(zeros):
            break
        zeros = {unknown: ZERO for unknown in zeros if unknown not in moving}
    unknowns = {name for table in tables for name in table if name not in zeros}
    needed = unknowns if keep_unread else unknowns.intersection(ordered(substitute(outputs, zeros)))
    while more := unknowns.intersection(ordered(t[n] for t in reduced for n in needed if n in t)) - needed:
        needed |= more
    for table, simpler in zip(tables, reduced):
        table.clear()
        table.update((name, value) for name, value in simpler.items() if name in needed)
    return zeros


def _refuse_jumps(population: Population, tracks: Tracks, slopes: Sequence[Value], options: Options) -> None:
    for track in filter(None, (tracks.forward, tracks.backward)):
        if has_jump([*track.initial.values(), *track.dosed.values()]):
            raise InputError(MOVED_STEP)
        if has_jump(list(track.rates.values())):
            if options.sensitivity == "pathwise":
                raise InputError(
                    "model.equations: a step() switches at a moment that depends on a fitted parameter, "
                    f"directly or through a state, and the sensitivities would miss the switch moving. {_SMOOTH}"
                )
            raise InputError(
                "model.equations: the Eulerian forms need a field with a continuous slope, but a state or a "
                'fitted parameter is inside step, abs, min or max. Set fit.sensitivity = "pathwise" for '
                f"abs, min and max. {_SMOOTH}"
            )
    if has_jump(slopes):
        raise InputError(
            "features: a step() or a histogram bin has no slope, so the pathwise sensitivity would be a false 0. "
            'Set fit.sensitivity = "eulerian", or use smooth steps: features.family = "cdf".'
        )


def _check_size(values: Sequence[Value], stages: int) -> None:
    if len(ordered(values)) * stages > limits.KERNEL_OPERATIONS:
        raise InputError(
            f"The model with its sensitivities needs more than {limits.KERNEL_OPERATIONS:,} operations a step, "
            "which is the limit. Fit fewer parameters at once, or use fewer features."
        )


def _widths(routine: Routine) -> tuple[int, ...]:
    """Several registers for each value hide the latency of long chains, but many unknowns would only spill.

    The smallest ensembles cannot fill the widest vectors, so those come with a narrower twin.
    """
    unknowns = sum(value is not target for target, value in routine.assignments.items())
    return tuple(
        register_doubles() * factor for factor in ((2, 4) if unknowns <= 7 else (2,) if unknowns <= 40 else (1,))
    )
