"""Numbers as a reader wants them."""

import math


def number(value: float, decimals: int | None = None) -> str:
    """Write three significant digits, or `decimals` places, with a true minus sign."""
    if math.isnan(value):
        return "n/a"
    if decimals is not None:
        text = f"{value:z.{decimals}f}"
    elif 1000 <= abs(value) < 1e7:
        text = f"{value:,.0f}"
    else:
        text = f"{value:z.3g}"
    return text.replace("-", "−")


def together(*values: float) -> list[str]:
    """Write numbers to the same decimal place, which gives the largest three digits."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0)
    if not 1e-4 <= largest < 1000:
        return list(map(number, values))
    return [number(value, max(2 - math.floor(math.log10(largest)), 0)) for value in values]


def to_precision(estimate: float, lower: float, upper: float) -> list[str]:
    """Round to two digits of the interval's width, or more where a bound would read as 0."""
    if not 1e-4 <= upper - lower < 1000:
        return together(estimate, lower, upper)
    least = max(1 - math.floor(math.log10(upper - lower)), 0)
    nearest = min(abs(lower), abs(upper))
    decimals = next((n for n in range(least, least + 3) if round(nearest, n)), least)
    return [number(value, decimals) for value in (estimate, lower, upper)]


def p_value(value: float) -> str:
    """Write a p-value to three decimals, or to two digits where it is smaller."""
    if math.isnan(value):
        return "n/a"
    return f"{value:.1e}".replace("-", "−") if value < 0.001 else f"{value:.3f}"


def percent(share: float) -> str:
    return "n/a" if math.isnan(share) else f"{share:.0%}"
