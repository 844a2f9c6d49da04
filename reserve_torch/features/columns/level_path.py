"""The path of the log price level: its trend, its season and its jumps, smoothed and forecast.

Gaussian processes of several kinds compete on how well they forecast each period from those before it, which is
their marginal likelihood, and are averaged by it. Time runs from 0 at the log's start to 1 at its end.
"""

import itertools
from typing import NamedTuple

import numpy as np

from reserve_torch._core.types import Floats

MEDIAN_TO_SPREAD = 1.48
"""The standard deviation of a normal variable, over its median distance from the centre."""

# Each prior is a spread of the log level, over the whole length of the log.
_WALKS = (0.0, 0.04, 0.1, 0.2, 0.4, 0.8)
_TRENDS = ((0.0, 0.0), (0.7, 0.0), (0.7, 1.0), (0.7, 4.0))
"""The spread of a straight line, and of its bending."""
_SEASONS = ((0.08, 1.0), (0.4, 1.2), (0.4, 0.6))
"""The spread of a yearly cycle, and how smooth it is."""
_SWELLS = (0.0, 0.04, 0.1)
"""Moves that last for a few periods and then fade."""
_SHOCKS = (0.003, 0.025, 0.08)
"""Moves of one period alone."""
_SWELL_LENGTH = 0.03
_OFFSET_VARIANCE = 4.0
"""Of the constant that is added to the whole path. It is large, so that the constant is all but free."""
_LONGEST_YEAR = 1.25
"""A season is looked for only if a year is shorter than this many lengths of the log."""
_AVERAGED_PROCESSES = 32

_SPIKE_WINDOW = 5
"""In periods. A move that the median of so many does not follow is a spike."""
_SPIKE_STEPS = 2
_JUMP_STEPS = 5
"""A spike, and a jump, is over this many usual steps from one period to the next."""
_LEAST_JUMP = 0.1


class LevelPath(NamedTuple):
    """The posterior of the log level, at each position that was asked for."""

    mean: Floats
    variance: Floats
    trend: Floats
    """The part of the mean that is a trend, and no season, walk or jump."""
    past_trends: Floats
    """The trend as it looked after each period, of shape (periods, positions)."""
    evidence: float
    """The log of how much likelier the periods are than under a level that stays."""


class _Process(NamedTuple):
    """One Gaussian process. Each matrix is the covariance of one of its parts between all the positions."""

    walk_spread: float
    trend: Floats
    season: Floats
    swells_and_jumps: Floats
    shock: float

    def covariance(self, unit_walk: Floats, size: int) -> Floats:
        """Between the first `size` positions, given that of a random walk with a spread of 1. Shocks are left out."""
        block = np.s_[:size, :size]
        shapes = self.trend[block] + self.season[block] + self.swells_and_jumps[block]
        return np.asarray(_OFFSET_VARIANCE + shapes + self.walk_spread**2 * unit_walk[block])


def fit_path(positions: Floats, effects: Floats, noise: Floats, year: float) -> LevelPath:
    """Smooth and forecast the periods' effects on the log price.

    Args:
        positions: The times at which the level is wanted. The first of them are the periods' own.
        effects: The effect of each period.
        noise: The variance with which each effect was measured.
        year: The length of a year, on the scale of `positions`.
    """
    periods = len(effects)
    noise, is_jump = _spikes_and_jumps(effects, noise)
    processes = _candidate_processes(positions, jumps=positions[1:periods][is_jump], year=year)
    unit_walk = np.minimum.outer(positions, positions)

    scores = np.empty((len(processes), periods))
    for number, process in enumerate(processes):
        covariance = process.covariance(unit_walk, periods)
        scores[number] = _log_likelihoods(effects, covariance, noise + process.shock**2)

    # Each period has its own likeliest processes, by what had been seen until then.
    likeliest_at_end = np.argsort(-scores[:, -1])[:_AVERAGED_PROCESSES]
    best = np.union1d(likeliest_at_end, scores.argmax(0))
    weights = np.exp(scores[best] - scores.max(0))
    mean = np.zeros(len(positions))
    mean_square = np.zeros(len(positions))
    past_trends = np.zeros((periods, len(positions)))
    for number, weight in zip(best, weights / weights.sum(0), strict=True):
        process = processes[number]
        covariance = process.covariance(unit_walk, len(positions))
        own_noise = noise + process.shock**2
        own_mean, own_mean_square = _posterior_moments(effects, covariance, own_noise)
        mean += weight[-1] * own_mean
        mean_square += weight[-1] * own_mean_square
        past_trends += weight[:, None] * _part_after_each_period(effects, process.trend, covariance, own_noise)

    steady = np.full((periods, periods), _OFFSET_VARIANCE)
    steady_score = max(_log_likelihoods(effects, steady, noise + shock**2)[-1] for shock in _SHOCKS)
    evidence = float(scores[:, -1].max() - steady_score)
    return LevelPath(mean, mean_square - mean**2, past_trends[-1], past_trends, evidence)


def _spikes_and_jumps(effects: Floats, noise: Floats) -> tuple[Floats, np.ndarray]:
    """The noise, raised at each spike, and whether each step from one period to the next is a jump.

    A spike, such as a holiday's, passes and says little of the level. A jump stays.
    """
    from scipy.ndimage import median_filter

    steps = np.diff(effects)
    drift = np.median(steps)
    usual_step = np.maximum(MEDIAN_TO_SPREAD * np.median(np.abs(steps - drift)), np.sqrt(2 * noise))

    lasting = median_filter(effects, _SPIKE_WINDOW, mode="nearest")
    passing = effects - lasting
    is_spike = np.abs(passing) > _SPIKE_STEPS * usual_step
    is_jump = np.abs(np.diff(lasting) - drift) > np.maximum(_LEAST_JUMP, _JUMP_STEPS * usual_step[1:])
    return noise + passing**2 * is_spike, is_jump


def _candidate_processes(positions: Floats, jumps: Floats, year: float) -> list[_Process]:
    """A process for each combination of the priors. All of them may jump at the positions in `jumps`."""
    one, other = np.meshgrid(positions, positions, indexing="ij")
    earlier = np.minimum(one, other)
    later = np.maximum(one, other)

    trends = []
    for line_spread, bend_spread in _TRENDS:
        line = line_spread**2 * one * other
        # The slope takes a random walk, as in a cubic spline.
        bend = bend_spread**2 * earlier**2 * (3 * later - earlier) / 6
        trends.append(line + bend)

    seasons = [np.zeros_like(one)]
    if year < _LONGEST_YEAR:
        distance_in_cycle = np.sin(np.pi * (one - other) / year) ** 2
        for spread, smoothness in _SEASONS:
            seasons.append(spread**2 * np.exp(-2 * distance_in_cycle / smoothness**2))

    is_after_jump = (positions[:, None] >= jumps).astype(float)
    shared_jumps = is_after_jump @ is_after_jump.T
    fading = np.exp(-(later - earlier) / _SWELL_LENGTH)
    swells_and_jumps = [shared_jumps + spread**2 * fading for spread in _SWELLS]

    return [_Process(*parts) for parts in itertools.product(_WALKS, trends, seasons, swells_and_jumps, _SHOCKS)]


def _log_likelihoods(effects: Floats, covariance: Floats, noise: Floats) -> Floats:
    """The log density of the effects up to each period under a Gaussian process, but for a constant."""
    from scipy.linalg import cholesky, solve_triangular

    factor = cholesky(covariance + np.diag(noise), lower=True, check_finite=False)
    whitened = solve_triangular(factor, effects, lower=True, check_finite=False)
    return np.cumsum(-np.square(whitened) / 2 - np.log(factor.diagonal()))


def _part_after_each_period(effects: Floats, part: Floats, covariance: Floats, noise: Floats) -> Floats:
    """The mean of one part of a process at every position, given the effects up to each period in turn.

    Whitened, each period brings news of its own, so one running sum gives them all.
    """
    from scipy.linalg import cholesky, solve_triangular

    periods = len(effects)
    factor = cholesky(covariance[:periods, :periods] + np.diag(noise), lower=True, check_finite=False)
    news = solve_triangular(factor, effects, lower=True, check_finite=False)
    response = solve_triangular(factor, part[:periods], lower=True, check_finite=False)
    return np.cumsum(news[:, None] * response, 0)


def _posterior_moments(effects: Floats, covariance: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """The mean and the mean square of one process at every position, given the effects at the first ones."""
    periods = len(effects)
    with_periods = covariance[:periods]
    gain = np.linalg.solve(covariance[:periods, :periods] + np.diag(noise), with_periods)
    mean = effects @ gain
    explained_variance = (gain * with_periods).sum(0)
    return mean, mean**2 + covariance.diagonal() - explained_variance
