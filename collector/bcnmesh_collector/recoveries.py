"""When a particle filter's recoveries are too many to be normal."""

from collections.abc import Mapping

_FREQUENT_SHARE = 0.05  # Of steps, as in docs/alerts.yml.
_USUAL = 3  # At the start, or after a rejoin.


def is_often_lost(counters: Mapping[str, int]) -> bool:
    return counters.get("recoveries", 0) > max(_USUAL, _FREQUENT_SHARE * counters.get("steps", 0))
