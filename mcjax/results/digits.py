"""How every answer's numbers are written: no more digits than the error supports.

Rounding never flatters a result. Limits move outward, errors up, and a confidence down. The
arithmetic is decimal, so this holds for the very digits that are printed.
"""

import decimal
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal

Number = float | Decimal

#: Floats span 632 powers of ten, so with this precision their differences are exact.
_EXACT = decimal.Context(prec=700, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
#: The rest are conventions. An error has one digit if that widens it by no more than this factor,
#: and otherwise two, which never widen it by more.
_MOST_WIDENING = Decimal("1.15")
#: A ± misleads when one limit is more than this many times as far from the estimate as the other.
_MOST_LOPSIDED = Decimal("1.5")
#: A number whose last digit is at one of these powers of ten is written without an exponent.
_PLAIN_PLACES = range(-7, 4)


def plus_minus(estimate: Number, low: Number, high: Number) -> str:
    """Such as "0.886 ± 0.009", which covers both limits even after the estimate is rounded."""
    middle, below, above = map(_decimal, (estimate, low, high))
    if middle.is_nan():
        return "-"
    if below.is_nan() or above.is_nan():
        return f"{rough(middle)} ± ?"
    if not all(number.is_finite() for number in (middle, below, above)):
        return f"{rough(middle)} ± inf"
    if below == middle == above:
        return f"{exact(middle)} ± 0"
    *numbers, place = _centred(middle, below, above)
    return " ± ".join(_written(numbers, place))


def with_limits(estimate: Number, low: Number, high: Number) -> list[str]:
    """The estimate and its two limits, which are rounded outward."""
    middle, below, above = numbers = [*map(_decimal, (estimate, low, high))]
    sides = [side for side in _sides(middle, below, above) if side.is_finite() and side]
    if not sides:
        return [exact(middle) if below == above else rough(middle), exact(below), exact(above)]
    # Two digits of the farther limit's distance, and up to two more to show the nearer one's.
    far, near = max(sides).adjusted(), min(sides).adjusted()
    place = max(min(far - 1, near), far - 3)
    ways = (ROUND_HALF_EVEN, ROUND_FLOOR, ROUND_CEILING)
    return _written([_at(x, place, way) for x, way in zip(numbers, ways, strict=True)], place)


def with_error(
    estimate: Number, low: Number, high: Number, value_range: tuple[float, float] | None = None
) -> str:
    """Words to follow "is": a ±, or the limits if a ± would be lopsided or leave `value_range`."""
    middle, below, above = map(_decimal, (estimate, low, high))
    if all(number.is_finite() for number in (middle, below, above)):
        if below == middle == above:
            return plus_minus(middle, below, above)
        near, far = sorted(_sides(middle, below, above))
        centre, error, _ = _centred(middle, below, above)
        least, most = map(_decimal, value_range or (-float("inf"), float("inf")))
        inside = least <= _EXACT.subtract(centre, error) and _EXACT.add(centre, error) <= most
        if inside and far <= _EXACT.multiply(near, _MOST_LOPSIDED):
            return plus_minus(middle, below, above)
    return "about {}, and between {} and {}".format(*with_limits(middle, below, above))


def rough(estimate: Number, scale: float | None = None) -> str:
    """An estimate that has no limits: three digits, or as far as the first digit of `scale`.

    `scale` is about the least difference that the run could tell. Two digits are always given.
    """
    number, size = _decimal(estimate), _decimal(scale or 0)
    if not number.is_finite() or not number:
        return exact(number)
    place = number.adjusted() - 2
    if size.is_finite() and size:
        place = max(min(size.adjusted(), number.adjusted() - 1), number.adjusted() - 16)
    return _written([_at(number, place, ROUND_HALF_EVEN)], place)[0]


def exact(value: Number) -> str:
    """A number that the user gave, such as a threshold, with all of its digits."""
    return repr(float(value) + 0.0).removesuffix(".0")


def at_most(value: Number, digits: int = 3) -> str:
    """An error, or the probability of one, rounded up."""
    return exact(_rounded_up(_decimal(value), digits))


def percent(share: Number) -> str:
    """A share that the user gave, such as a quantile's level, with all of its digits."""
    return f"{_EXACT.scaleb(_decimal(share), 2).normalize(_EXACT):f}%"


def confidence_percent(confidence: float) -> str:
    """A confidence, rounded down: the chance of a miss keeps three digits."""
    miss = _rounded_up(_EXACT.subtract(1, _decimal(confidence)), 3)
    return percent(_EXACT.subtract(1, miss))


def error_note(confidence: float) -> str:
    """What follows an estimate's limits, so that nobody takes them for a credible interval."""
    return f"(Monte Carlo error, at {confidence_percent(confidence)} confidence)"


def exponential(logarithm: float) -> Decimal:
    """A number from its logarithm, even far beyond the range of a float."""
    context = _EXACT.copy()
    context.prec = 30
    return context.exp(_decimal(logarithm))


def _decimal(value: Number) -> Decimal:
    """A float as the shortest decimal that reads back as it, so that 0.01 is not rounded up."""
    return value if isinstance(value, Decimal) else Decimal(repr(float(value)))


def _sides(middle: Decimal, below: Decimal, above: Decimal) -> list[Decimal]:
    return [_EXACT.subtract(middle, limit).copy_abs() for limit in (below, above)]


def _at(number: Decimal, place: int, rounding: str) -> Decimal:
    """Round to a multiple of 10 to the power `place`."""
    if not number.is_finite():
        return number
    rounded = number.quantize(Decimal((0, (1,), place)), rounding, _EXACT)
    return rounded or rounded.copy_abs()  # There is no "-0.00".


def _rounded_up(number: Decimal, digits: int) -> Decimal:
    return _at(number, number.adjusted() - digits + 1, ROUND_CEILING)


def _centred(middle: Decimal, below: Decimal, above: Decimal) -> tuple[Decimal, Decimal, int]:
    """The rounded estimate, the error that reaches both limits from there, and their last place."""
    reach = max(_sides(middle, below, above))

    def rounded(place: int) -> tuple[Decimal, Decimal, int]:
        centre = _at(middle, place, ROUND_HALF_EVEN)
        return centre, _at(max(_sides(centre, below, above)), place, ROUND_CEILING), place

    _, error, place = short = rounded(reach.adjusted())
    # A run that was asked for ± 0.01, and reached ± 0.0099, should not print ± 0.011.
    most = min(_EXACT.multiply(reach, _MOST_WIDENING), Decimal((0, (1,), place + 1)))
    return short if error <= most else rounded(place - 1)


def _written(numbers: list[Decimal], place: int) -> list[str]:
    """Numbers that end at the same place, with one exponent for all if they need one."""
    finite = [number for number in numbers if number.is_finite()]
    power = 0 if place in _PLAIN_PLACES else max(number.adjusted() for number in finite)
    suffix = f"e{power:+03d}" if power else ""
    return [
        f"{number.scaleb(-power, _EXACT):f}{suffix}" if number.is_finite() else exact(number)
        for number in numbers
    ]
