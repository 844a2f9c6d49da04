"""Which numbers move the log price, and where it jumps. A network then gets those, as ramps and steps.

A search adds terms to a regression of the log price (see `breakpoint_search`). The weak terms are then pruned, and
the rest become the network's inputs. The ramps are the piecewise-linear embedding of Gorishniy et al. (2022).
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from reserve_torch._core.types import Floats, Integers
from reserve_torch.features.batch import Batch
from reserve_torch.methods.replay.breakpoint_search import SURE_GAIN, Crossing, Curve, Jump, Step, Term, TermSearch
from reserve_torch.models.ramps import Piece, ramps_between, whole
from reserve_torch.stats.ridge import additive_fit, tamed_logs

_FEWEST_AUCTIONS = 200
_FEWEST_AUCTIONS_PER_NUMBER = 5
_MOST_AUCTIONS = 30_000
_MOST_CELLS = 1_500_000
"""In auctions times numbers."""
_MOST_ADDITIONS = 40
_LEAST_EXPLAINED = 0.15
"""The share of the variance that the terms must explain, for a network to be built on them."""

_RIDGE_PENALTY = 1e-3
# The squared standard errors that a term without a jump must reach to stay: so many, and so many for each column.
_SMOOTH_TERM_GAIN = 10
_GAIN_PER_COLUMN = 2
_LEAST_TARGET_VARIANCE = 1e-12

_STEP_SLOPE = 1e4
"""A step is a ramp this steep."""


class Breakpoints(NamedTuple):
    """The inputs that a network should get in place of the plain numbers."""

    pieces: torch.Tensor
    """Of shape (inputs, 5): a row for each input, with the fields of `Piece`."""
    explained: float
    """The share of the log price's variance that they explain, once the labels' effects are out of it."""

    @property
    def numbers(self) -> set[int]:
        """The numbers that move the price."""
        return {int(number) for number in self.pieces[:, Piece._fields.index("number")]}

    @property
    def steps(self) -> torch.Tensor:
        """Those of the pieces at which the price jumps."""
        slopes = self.pieces[:, Piece._fields.index("slope")]
        return self.pieces[slopes == _STEP_SLOPE]


def find_breakpoints(auctions: Batch, sizes: list[int]) -> Breakpoints | None:
    """Find the numeric features that matter, those that matter along a curve, and the jumps in the price.

    Args:
        auctions: Training auctions, with at least one numeric feature.
        sizes: How many codes each label column has.

    Returns:
        None if there are too few auctions to tell, or if the plain numbers would serve as well.
    """
    has_price = auctions.top * auctions.weight > 0
    with_price = has_price.nonzero()[:, 0]
    if len(with_price) < _FEWEST_AUCTIONS:
        return None
    number_count = auctions.numeric.shape[1]
    most = min(_MOST_AUCTIONS, _MOST_CELLS // number_count)
    auctions = auctions.take(with_price[:: math.ceil(len(with_price) / most)])
    if len(auctions) < _FEWEST_AUCTIONS_PER_NUMBER * number_count:
        return None

    search = _search_terms(auctions, sizes)
    terms, explained = _prune(search)
    if explained < _LEAST_EXPLAINED:
        return None

    steps = _steps_in(terms)
    curved = [term.number for term in terms if isinstance(term, Curve)]
    used = _numbers_in(terms)
    leaves_many_out = len(used) <= number_count / 2
    if not (steps or curved or leaves_many_out):
        return None
    return Breakpoints(torch.tensor(_pieces(search, used, curved, steps)), explained)


def _search_terms(auctions: Batch, sizes: list[int]) -> TermSearch:
    """Add terms for as long as they explain the log price, once the labels' effects are taken out of it."""
    numbers = auctions.numeric.double().numpy()
    log_prices = tamed_logs(auctions.top.numpy())
    fit = additive_fit(numbers, auctions.codes.numpy(), sizes, log_prices)
    without_labels = log_prices - fit.fitted + numbers @ fit.slopes

    search = TermSearch(numbers, without_labels)
    for _ in range(_MOST_ADDITIONS):
        if not search.add_best():
            break
    return search


def _prune(search: TermSearch) -> tuple[list[Term], float]:
    """Drop the weakest term until all are sure. Returns the rest, and the share of the variance that they explain."""
    terms = {term: columns for term, columns in search.terms.items() if columns.size}
    design = np.column_stack(list(terms.values()))
    design -= design.mean(0)
    positions = _column_positions(terms)
    inverse_gram = np.linalg.inv(design.T @ design + _RIDGE_PENALTY * np.eye(design.shape[1]))
    slopes = inverse_gram @ design.T @ search.target
    noise = search.noise()

    while positions:
        margins = {}
        for term, own in positions.items():
            # Wald's statistic: by how many squared standard errors the term's slopes differ from 0.
            gain = slopes[own] @ np.linalg.solve(inverse_gram[np.ix_(own, own)], slopes[own]) / noise
            margins[term] = gain - _gain_needed(term, len(own))
        weakest = min(margins, key=lambda term: margins[term])
        if margins[weakest] > 0:
            break

        # Hold its slopes at 0, and update the others without solving the regression again.
        dropped = positions.pop(weakest)
        update = inverse_gram[:, dropped] @ np.linalg.inv(inverse_gram[np.ix_(dropped, dropped)])
        slopes = slopes - update @ slopes[dropped]
        inverse_gram = inverse_gram - update @ inverse_gram[dropped]

    explained = (design @ slopes).var() / max(search.target.var(), _LEAST_TARGET_VARIANCE)
    return list(positions), float(explained)


def _column_positions(terms: dict[Term, Floats]) -> dict[Term, Integers]:
    """Where each term's columns are, once all are side by side."""
    positions = {}
    start = 0
    for term, columns in terms.items():
        end = start + columns.shape[1]
        positions[term] = np.arange(start, end)
        start = end
    return positions


def _gain_needed(term: Term, columns: int) -> float:
    """A jump was picked from thousands of places, so chance alone gives it a greater gain than a smooth term."""
    if isinstance(term, Jump | Crossing):
        return SURE_GAIN
    return _SMOOTH_TERM_GAIN + _GAIN_PER_COLUMN * columns


def _steps_in(terms: list[Term]) -> list[Step]:
    steps: set[Step] = set()
    for term in terms:
        if isinstance(term, Jump):
            steps.add(term.step)
        elif isinstance(term, Crossing):
            steps.update((term.first, term.second))
    return sorted(steps)


def _numbers_in(terms: list[Term]) -> list[int]:
    numbers: set[int] = set()
    for term in terms:
        numbers.update(term.numbers())
    return sorted(numbers)


def _pieces(search: TermSearch, used: list[int], curved: list[int], steps: list[Step]) -> list[Piece]:
    """Each used number as it is, a ramp between each two knots of a curved one, and a steep ramp for each step."""
    pieces = [whole(number) for number in used]
    for number in curved:
        pieces += ramps_between(number, search.knots(number))
    for step in steps:
        pieces.append(Piece(step.number, start=step.cut, slope=_STEP_SLOPE, lowest=-1.0, highest=1.0))
    return pieces
