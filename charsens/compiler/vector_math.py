"""Elementary functions as branch-free arithmetic, so that they run across vector lanes."""

import math
import struct
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache, partial

from charsens.compiler.quantiles import QUANTILES, lanewise
from charsens.expressions.graph import (
    Operand,
    Value,
    apply,
    equal,
    less,
    lift,
    node,
    ordered,
    select,
)

# Adding this rounds to a whole number and leaves that number in the low bits.
_ROUNDER = 1.5 * 2.0**52
_SIGN_BIT = 1 << 63
_LN2 = Fraction("0.693147180559945309417232121458176568075500134360255")
_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699687552910487")
_LARGEST_REDUCED_ANGLE = 1e6


def _split(number: Fraction, parts: int) -> list[float]:
    """Doubles that sum to the number; all but the last are short, so small multiples are exact."""
    pieces = []
    for _ in range(parts - 1):
        mantissa, exponent = math.frexp(number)
        pieces.append(math.ldexp(round(mantissa * 2**32), exponent - 32))
        number -= Fraction(pieces[-1])
    return [*pieces, float(number)]


@cache
def _economised(
    series: Callable[[int], Fraction], low: float, high: float, terms: int
) -> list[float]:
    """Near-minimax coefficients on [low, high]: a long Taylor series less its top Chebyshev
    terms.
    """
    coefficients = [series(power) for power in range(terms + 6)]
    slope, offset = 2 / Fraction(high - low), -Fraction(high + low) / Fraction(high - low)
    zero = Fraction(0)
    chebyshev = [[Fraction(1)], [offset, slope]]
    while len(chebyshev) < len(coefficients):
        older, last = chebyshev[-2:]
        chebyshev.append(
            [
                2 * (offset * a + slope * b) - c
                for a, b, c in zip([*last, zero], [zero, *last], [*older, zero, zero])
            ]
        )
    while len(coefficients) > terms:
        top = chebyshev[len(coefficients) - 1]
        coefficients = [c - coefficients[-1] / top[-1] * t for c, t in zip(coefficients[:-1], top)]
    return [float(coefficient) for coefficient in coefficients]


def _polynomial(x: Value, coefficients: Sequence[Operand]) -> Value:
    result = lift(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return result


def bits(instruction: str, value: Value, operand: int) -> Value:
    """An integer instruction on the bit pattern of a double."""
    return node("bits", value, payload=(instruction, operand))


def pattern(number: float) -> int:
    return int(struct.unpack("<Q", struct.pack("<d", number))[0])


def _flip_sign(value: Value, sign_source: Value) -> Value:
    return node("xor", value, bits("and", sign_source, _SIGN_BIT))


def _power_of_two(rounded: Value) -> Value:
    return bits("shl", bits("add", rounded, 1023), 52)


def _exp_series(power: int) -> Fraction:
    return Fraction(1, math.factorial(power + 2))


def _exp(x: Value) -> Value:
    """As 2^k (1 + excess)."""
    x = select(less(710.0, x), 710.0, select(less(x, -746.0), -746.0, x))
    rounded = x * float(1 / _LN2) + _ROUNDER
    for piece in _split(_LN2, 2):
        x = x - (rounded - _ROUNDER) * piece
    excess = x * x * _polynomial(x, _economised(_exp_series, -0.35, 0.35, 11)) + x
    # Two factors, as 2^k alone overflows or underflows at the ends of the range.
    half = (rounded - _ROUNDER) * 0.5 + _ROUNDER
    return (1 + excess) * _power_of_two(half) * _power_of_two(rounded - half + _ROUNDER)


def _tanh(x: Value) -> Value:
    """With exp(2r) as Padé's (even + odd)/(even − odd), whose division is the one that tanh needs
    anyway.
    """
    size = select(less(20.0, abs(x)), 20.0, abs(x))
    rounded = size * float(2 / _LN2) + _ROUNDER
    for piece in _split(_LN2 / 2, 2):
        size = size - (rounded - _ROUNDER) * piece
    even = _polynomial(size * size, (10395, 4725, 210, 1))
    odd = size * _polynomial(size * size, (10395, 1260, 21))
    less_one, plus_one = _power_of_two(rounded) - 1, _power_of_two(rounded) + 1
    return _flip_sign((less_one * even + plus_one * odd) / (plus_one * even + less_one * odd), x)


def _log_series(power: int) -> Fraction:
    return Fraction(2, 2 * power + 3)


def normal_log(x: Value) -> Value:
    """log x for finite x of at least 2^-1022, from x = 2^k m with m in [√½, √2)."""
    root_half = pattern(math.sqrt(0.5))
    shifted = bits("add", x, pattern(1.0) - root_half)
    k = bits("or", bits("lshr", shifted, 52), pattern(2.0**52)) - (2.0**52 + 1023)
    f = bits("add", bits("and", shifted, 2**52 - 1), root_half) - 1
    s = f / (2 + f)
    tail = s * s * _polynomial(s * s, _economised(_log_series, 0.0, 0.0295, 7))
    return k * float(_LN2) + (f - s * (f - tail))


def _or_library(usual: Value, fast: Value, function: str, x: Value) -> Value:
    """`fast`, except that the rare lanes that are not `usual` take the C library's answer."""
    return node("library", usual, fast, x, payload=function)


def _log(x: Value) -> Value:
    return _or_library(node("positive_normal", x), normal_log(x), "log", x)


def _sin_series(power: int) -> Fraction:
    return Fraction((-1) ** (power + 1), math.factorial(2 * power + 3))


def _cos_series(power: int) -> Fraction:
    return Fraction((-1) ** power, math.factorial(2 * power + 4))


def _circular(function: str, x: Value) -> Value:
    """Both functions share the reduction and the polynomials, so the second of a pair is nearly
    free.
    """
    quadrant = x * float(1 / _HALF_PI) + _ROUNDER
    r = x
    for piece in _split(_HALF_PI, 3):
        r = r - (quadrant - _ROUNDER) * piece
    square = r * r
    sine = r * square * _polynomial(square, _economised(_sin_series, 0.0, 0.62, 6)) + r
    cosine = _polynomial(square, [1.0, -0.5, *_economised(_cos_series, 0.0, 0.62, 6)])
    odd = node("odd", quadrant)
    if function == "sin":
        fast = _flip_sign(select(odd, cosine, sine), bits("shl", quadrant, 62))
    else:
        fast = _flip_sign(select(odd, sine, cosine), bits("shl", bits("add", quadrant, 1), 62))
    return _or_library(less(abs(x), _LARGEST_REDUCED_ANGLE), fast, function, x)


def _asinh(x: Value) -> Value:
    huge = less(1e9, abs(x))
    excess = abs(x) + x * x / (1 + apply("sqrt", 1 + x * x))
    rounded = 1 + excess
    correction = select(huge, float(_LN2), (excess - (rounded - 1)) / rounded)
    return _flip_sign(_log(select(huge, abs(x), rounded)) + correction, x)


def _pow(base: Value, exponent: Value) -> Value:
    # The difference is 0 unless the exponent is infinite or NaN.
    usual = node("positive_normal", base + (exponent - exponent))
    return node("library", usual, _exp(exponent * normal_log(base)), base, exponent, payload="pow")


def _sigmoid(x: Value) -> Value:
    small = _exp(-abs(x))
    return select(less(x, 0.0), small, 1.0) / (1 + small)


def _mod(a: Value, b: Value) -> Value:
    """With the sign of b, as in NumPy and R. C's remainder is exact, but has the sign of a."""
    rest = lanewise("fmod", a, b)
    return select(less(select(less(b, 0.0), -rest, rest), 0.0), rest + b, rest)


# Wichura (1988), algorithm AS 241: numerator and denominator, lowest power first.
_CENTRAL_QUANTILE = (
    (3.387132872796366608, 133.14166789178437745, 1971.5909503065514427, 13731.693765509461125,
     45921.953931549871457, 67265.770927008700853, 33430.575583588128105, 2509.0809287301226727),
    (1.0, 42.313330701600911252, 687.1870074920579083, 5394.1960214247511077,
     21213.794301586595867, 39307.89580009271061, 28729.085735721942674, 5226.495278852854561),
)  # fmt: skip
_TAIL_QUANTILE = (
    (1.42343711074968357734, 4.6303378461565452959, 5.7694972214606914055, 3.64784832476320460504,
     1.27045825245236838258, 0.24178072517745061177, 0.0227238449892691845833,
     7.7454501427834140764e-4),
    (1.0, 2.05319162663775882187, 1.6763848301838038494, 0.68976733498510000455,
     0.14810397642748007459, 0.0151986665636164571966, 5.475938084995344946e-4,
     1.05075007164441684324e-9),
)  # fmt: skip


def normal_quantile(u: Value) -> Value:
    """Exact to rounding for u and 1 - u above 1.4e-11, which covers the samplers' 32-bit points."""
    centred = u - 0.5
    central = less(abs(centred), 0.425)
    near = 0.180625 - centred * centred
    far = apply("sqrt", -normal_log(select(less(u, 0.5), u, 1 - u))) - 1.6
    numerator = select(
        central,
        centred * _polynomial(near, _CENTRAL_QUANTILE[0]),
        _flip_sign(_polynomial(far, _TAIL_QUANTILE[0]), centred),
    )
    denominator = select(
        central, _polynomial(near, _CENTRAL_QUANTILE[1]), _polynomial(far, _TAIL_QUANTILE[1])
    )
    return numerator / denominator


EXPANDED: dict[str, Callable[..., Value]] = {
    "exp": _exp,
    "log": _log,
    "log10": lambda x: _log(x) * (1 / math.log(10)),
    "sin": lambda x: _circular("sin", x),
    "cos": lambda x: _circular("cos", x),
    "tanh": _tanh,
    "asinh": _asinh,
    "pow": _pow,
    "tan": lambda x: _circular("sin", x) / _circular("cos", x),
    "sigmoid": _sigmoid,
    "mod": _mod,
    **QUANTILES,
    **{
        name: partial(lanewise, name)
        for name in ("asin", "acos", "atan", "atan2", "sinh", "cosh", "erf")
    },
    # These hand on a NaN, so that a diverged particle cannot come back as a number.
    "min": lambda a, b: select(equal(a, a), select(less(a, b), a, b), a),
    "cap": lambda a, b: select(less(b, a), b, a),
    "max": lambda a, b: select(equal(a, a), select(less(b, a), a, b), a),
    "if": lambda c, a, b: select(equal(c, c), select(equal(c, 0.0), b, a), c),
    "step": lambda x: select(equal(x, x), select(less(x, 0.0), 0.0, 1.0), x),
}


def expand(outputs: Sequence[Value]) -> list[Value]:
    """The same values in terms of machine instructions alone."""
    new: dict[Value, Value] = {}
    for value in ordered(outputs):
        args = [new[arg] for arg in value.args]
        expansion = EXPANDED.get(value.op)
        new[value] = expansion(*args) if expansion else node(value.op, *args, payload=value.payload)
    return [new[output] for output in outputs]
