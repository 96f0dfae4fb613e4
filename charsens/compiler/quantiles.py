"""The draws of expressions/distributions.py in compiled code, a lane at a time.

Gamma and beta quantiles are SciPy's own C functions. A count is found by summing its probabilities,
which follow Panjer's recursion p(k) = (a + b/k) p(k − 1).
"""

import math
import re
from collections.abc import Callable
from functools import cache

from llvmlite import binding

from charsens.expressions.graph import ONE, ZERO, Value, apply, equal, larger, less, node, select

# The sum starts so many standard deviations below the mean, where under 1e-14 is left out. Beyond
# this variance, Cornish and Fisher's expansion gives each probability to a few parts in a million.
_BELOW, _LARGE_VARIANCE = 8, 1e5
_SPECIAL = {"gammaincinv": 2, "betaincinv": 3}  # with their numbers of arguments


def lanewise(function: str, *args: Value) -> Value:
    """The C library's function, one lane at a time."""
    return node("lanewise", *args, payload=function)


def _level(z: Value) -> Value:
    return 0.5 * lanewise("erfc", -math.sqrt(0.5) * z)


def _times_log(factor: Value, x: Value) -> Value:
    return select(equal(factor, 0.0), 0.0, factor * lanewise("log", x))


def _count(
    mean: Value,
    variance: Value,
    skew: Value,
    recursion: tuple[Value, Value],
    log_probability: Callable[[Value], Value],
    z: Value,
) -> Value:
    spread, summed = apply("sqrt", variance), less(variance, _LARGE_VARIANCE)
    first = apply("floor", larger(mean - _BELOW * spread, 0.0))
    level = select(summed, _level(z), 0.0)
    found = lanewise("sum_until", level, first, lanewise("exp", log_probability(first)), *recursion)
    return select(summed, found, apply("floor", mean + spread * z + skew * (z * z - 1) / 6 + 0.5))


def _poisson(mean: Value, z: Value) -> Value:
    def log_probability(count: Value) -> Value:
        return _times_log(count, mean) - mean - lanewise("lgamma", count + 1)

    found = _count(mean, mean, ONE, (ZERO, mean), log_probability, z)
    return select(less(mean, 0.0), math.nan, found)


def _binomial(trials: Value, chance: Value, z: Value) -> Value:
    """It counts the rarer outcome, whose recursion is finite."""
    mirrored = less(0.5, chance)
    p, z = select(mirrored, 1 - chance, chance), select(mirrored, -z, z)

    def log_probability(count: Value) -> Value:
        whole, some, rest = (lanewise("lgamma", n + 1) for n in (trials, count, trials - count))
        return whole - some - rest + _times_log(count, p) + _times_log(trials - count, 1 - p)

    odds, mean = p / (1 - p), trials * p
    found = _count(
        mean, mean * (1 - p), 1 - 2 * p, (-odds, (trials + 1) * odds), log_probability, z
    )
    valid = equal(trials, apply("floor", abs(trials))) & ~less(p, 0.0)
    return select(valid, select(mirrored, trials - found, found), math.nan)


QUANTILES: dict[str, Callable[..., Value]] = {
    "gamma": lambda shape, z: lanewise("gammaincinv", shape, _level(z)),
    "beta": lambda a, b, z: lanewise("betaincinv", a, b, _level(z)),
    "poisson": _poisson,
    "binomial": _binomial,
}


def _through_cython(name: str, count: int) -> str:
    """Cython's functions take one more argument, which these do not read."""
    args = ", ".join(f"double %x{index}" for index in range(count))
    return f"""declare double @scipy_{name}({args}, i32)
define internal double @{name}({args}) #0 {{
%found = call double @scipy_{name}({args}, i32 0)
ret double %found
}}"""


QUANTILE_FUNCTIONS = {
    **{name: _through_cython(name, count) for name, count in _SPECIAL.items()},
    # The first count at which the sum reaches the level, or past which it would gain nothing.
    "sum_until": """define internal double @sum_until(
double %level, double %first, double %chance, double %a, double %b) #0 {
entry:
br label %add
add:
%count = phi double [%first, %entry], [%next, %add]
%term = phi double [%chance, %entry], [%later, %add]
%sum = phi double [%chance, %entry], [%more, %add]
%next = fadd double %count, 1.0
%share = fdiv double %b, %next
%ratio = fadd double %a, %share
%later = fmul double %term, %ratio
%more = fadd double %sum, %later
%short = fcmp olt double %sum, %level
%gains = fcmp ogt double %more, %sum
%again = and i1 %short, %gains
br i1 %again, label %add, label %done
done:
ret double %count
}""",
}


def link_special_functions(machine_code: bytes) -> None:
    """Before that code is loaded. SciPy is imported only if it calls one."""
    for name in _SPECIAL:
        if f"scipy_{name}".encode() in machine_code:
            _link(name)


@cache
def _link(name: str) -> None:
    from numba.extending import get_cython_function_address
    from scipy.special import cython_special

    # A function for several types of number has a numbered copy for each.
    (exported,) = (
        own
        for own, capsule in cython_special.__pyx_capi__.items()
        if re.fullmatch(rf"(__pyx_fuse_\d+)?{name}", own) and '"double (' in repr(capsule)
    )
    address = get_cython_function_address(cython_special.__name__, exported)
    binding.add_symbol(f"scipy_{name}", address)
