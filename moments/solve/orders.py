"""The orders to try, and the budget that ends them. Problems, squares, systems and measures all go by these."""

import math

from moments.solve import tuning
from moments.solve.settings import Settings
from moments.support import deadline
from moments.support.errors import InputError

OUT_OF_TIME = "The time limit was reached."


def orders(lowest: int, settings: Settings) -> range:
    """The one order that was asked for, or those from the lowest that the degrees allow."""
    for name, asked in (("order", settings.order), ("max_order", settings.max_order)):
        if asked is not None and asked < lowest:
            raise InputError(f"{name}={asked} is too low for these degrees: the lowest order is {lowest}")
    return range(
        settings.order or lowest, 1 + (settings.order or settings.max_order or lowest + tuning.EXTRA_ORDERS)
    )


def reason_to_skip(order: int, seconds: float, spent: float, settings: Settings) -> str:
    """Advice for the user if a solve of so many predicted seconds, after those `spent`, is not to be tried."""
    if deadline.expired():
        return OUT_OF_TIME
    if math.isfinite(deadline.remaining()):
        affordable, cure = seconds <= tuning.OPTIMISM * deadline.remaining(), "a longer time_limit"
    else:
        asked = settings.order is not None or settings.max_order is not None
        affordable, cure = asked or spent + seconds <= tuning.EFFORT, "a time_limit"
    return "" if affordable else f"Order {order} may take {max(seconds, 1):.0f} s: give {cure} to try it."
