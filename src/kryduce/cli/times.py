"""Times as they are typed."""

from decimal import Decimal, InvalidOperation

from kryduce.errors import InputError

_MOST_TIMES = 100_000


def parse_times(words: list[str], option: str = "--time") -> list[float]:
    """Expand numbers and ranges ``FIRST:LAST[:STEP]``, separated by blanks or commas."""
    times: list[Decimal] = []
    for word in words:
        items = [item for item in word.split(",") if item]
        # In "0,5" and "100,000" the comma may belong to one number.
        if any(item.isdecimal() and len(item) > 1 and item[0] == "0" for item in items[1:]) or (
            len(items) == 2 and all(map(str.isdecimal, items))
        ):
            raise InputError(
                f"{option} {word} is ambiguous; write one number with a point, "
                "or two with a blank between"
            )
        for item in items:
            times += _expand(item, option)
    if not times:
        raise InputError(f"{option} needs at least one number")
    return [
        int(time)
        if time < 2**63 and time == time.to_integral() and time.is_finite()
        else float(time)
        for time in times
    ]


def _expand(item: str, option: str) -> list[Decimal]:
    try:
        # Decimal arithmetic, so that 0:1:0.1 holds 0.3 and ends at 1.
        parts = [Decimal(part) for part in item.split(":")]
        if len(parts) == 1 and not parts[0].is_nan() and parts[0] > -(2**63):
            return parts
        first, last, step = [*parts, Decimal(1)] if len(parts) == 2 else parts
        count = int((last - first) / step) + 1 if step > 0 and last >= first else 0
    except (InvalidOperation, ValueError, ArithmeticError):
        raise InputError(
            f"{option} {item} is neither a number nor a range FIRST:LAST:STEP"
        ) from None
    if not 0 < count <= _MOST_TIMES:
        raise InputError(
            f"{option} {item} must rise by a positive step, through at most {_MOST_TIMES} values"
        )
    return [first + index * step for index in range(count)]
