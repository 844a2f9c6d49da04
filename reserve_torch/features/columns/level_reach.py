"""How far a trend is followed past the end of a log: as far as the log's own past forecasts bore out.

After each period, the trend that was then in sight is a forecast. Set against the trend in hindsight, those forecasts
foresaw some share of the moves that came a given time ahead. The reach is the sum of these shares over all times ahead.
So a fall that was steady throughout goes on for most of another length of the log, and a new one hardly at all.
"""

import numpy as np

from reserve_torch._core.types import Floats
from reserve_torch.features.columns.level_path import LevelPath

_TOO_EARLY = 0.15
"""The share of the periods after which too little has been seen to forecast from."""
_LEAST_REACH_OF_A_FALL = 0.1
_MOST_REACH_OF_A_RISE = 1 / 3
_TINY = 1e-18


def trend_reach(path: LevelPath, positions: Floats, end_knot: int, is_falling: bool) -> float:
    """For how many lengths of the log its trend goes on, before it levels off.

    A reserve that is too high loses the whole sale. So a fall has the benefit of some doubt, and a rise has not.

    Args:
        path: The level, at the `positions`.
        positions: From 0 at the log's start to 1 at its end, and on.
        end_knot: Which of them is the end.
        is_falling: Whether the trend points down there.
    """
    leads = positions[end_knot:] - 1
    foreseen = _share_foreseen(path, positions, leads)
    if is_falling:
        return max(float(foreseen @ np.diff(leads)), _LEAST_REACH_OF_A_FALL)
    return min(float(foreseen**2 @ np.diff(leads)), _MOST_REACH_OF_A_RISE)


def _share_foreseen(path: LevelPath, positions: Floats, leads: Floats) -> Floats:
    """For each step between the `leads`, the share of the trend's squared moves that was forecast so far ahead."""
    periods = len(path.past_trends)
    origins = np.arange(int(_TOO_EARLY * periods), periods)
    ahead = positions[origins, None] + leads
    has_come = ahead[:, 1:] <= 1

    trends_then = path.past_trends[origins]
    forecasts = [np.interp(times, positions, trend) for times, trend in zip(ahead, trends_then, strict=True)]
    forecast_moves = np.diff(forecasts) * has_come
    moves = np.diff(np.interp(ahead, positions, path.trend)) * has_come

    squared_moves = np.square(moves).sum(0)
    squared_errors = np.square(moves - forecast_moves).sum(0)
    shares = (squared_moves - squared_errors) / (squared_moves + _TINY)
    return np.minimum.accumulate(shares.clip(0))
