"""Numbers as a reader wants them."""

import math


def number(value: float, decimals: int | None = None) -> str:
    """Three significant digits unless `decimals` is given, with a true minus sign."""
    if math.isnan(value):
        return "n/a"
    if decimals is not None:
        text = f"{value:z.{decimals}f}"
    elif 1000 <= abs(value) < 1e7:
        text = f"{value:,.0f}"
    else:
        text = f"{value:z.3g}"
    return text.replace("-", "−")


def p_value(value: float) -> str:
    if math.isnan(value):
        return "n/a"
    return f"{value:.1e}".replace("-", "−") if value < 0.001 else f"{value:.3f}"


def percent(share: float) -> str:
    return "n/a" if math.isnan(share) else f"{share:.0%}"
