"""Going on from an earlier run's model, on newer auctions. Nothing is searched again, and training is short."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import torch

from reserve_torch._core.messages import note
from reserve_torch._core.options import Selection
from reserve_torch.features.batch import Batch
from reserve_torch.features.loader import EncodedLog
from reserve_torch.methods.model_choices import model_choices
from reserve_torch.methods.problem import Candidate, FitProblem
from reserve_torch.methods.replay.auto import with_segments
from reserve_torch.methods.replay.curves import train_curves
from reserve_torch.methods.replay.direct import train_on_revenue
from reserve_torch.methods.replay.hidden_bids import HiddenBids
from reserve_torch.methods.replay.recipes import fit_model
from reserve_torch.methods.replay.rehearsal import Rehearsal
from reserve_torch.models import MLP, Demand, DirectModel, Linear, ReserveModel
from reserve_torch.models.average import Average
from reserve_torch.models.constant import Constant
from reserve_torch.models.curves.segment_demand import SegmentDemand
from reserve_torch.models.growing import grown, known_codes
from reserve_torch.models.prices import bin_of
from reserve_torch.models.segments import Segments
from reserve_torch.training.revenue import line_search, settle

_EPOCHS = 2
_COMPARED_AUCTIONS = 2000
_FEWEST_COMPARED = 20
_WORTH_RESCALING = 1.01
"""Prices count as having moved if a multiple of the old reserves earns this much more than they do."""
_NEW_LEVELS_FOR_REGRESSION = 0.002
"""With this share of auctions in new levels, a direct model first regresses on the bids again."""
_USUAL_MIN_AUCTIONS = 10
_IMPOSSIBLE = 1e-5
"""A bid with a lower chance than this hardly pulls at a network with bumps, which so cannot learn from it."""
_MOST_THOUGHT_IMPOSSIBLE = 0.01
_FEWEST_THOUGHT_IMPOSSIBLE = 10
"""A short log must not throw a whole model away for two or three odd bids."""


def go_on(problem: FitProblem, earlier: ReserveModel, hidden: HiddenBids | None) -> Candidate:
    """The `earlier` model after it has learnt from the problem's auctions, whose layout may have more codes."""
    if problem.earlier is not None and problem.earlier.metrics.get("min_fill_rate"):
        # Its reserves were lowered on purpose, which would look like a rise in prices. The new model is relaxed anew.
        earlier = copy.deepcopy(earlier)
        earlier.unrelax()
    context = problem.context
    trainer = context.trainer.replace(max_epochs=context.trainer.max_epochs or _EPOCHS)
    rehearsal = Rehearsal.of(earlier, torch.cat([problem.train.sample.codes, problem.validation.codes]))
    short_problem = replace(problem, train=rehearsal.within(problem.train), context=replace(context, trainer=trainer))
    with context.seeded("init"):
        return _Continuation(problem, short_problem, rehearsal, earlier, hidden).go_on_from(earlier)


@dataclass(frozen=True)
class _Continuation:
    problem: FitProblem
    short_problem: FitProblem
    """The same, with few epochs and with rehearsals."""
    rehearsal: Rehearsal
    earlier_model: ReserveModel
    """The whole of it. `go_on_from` may be given one part of a blend."""
    hidden: HiddenBids | None

    def go_on_from(self, model: ReserveModel) -> Candidate:
        if isinstance(model, Average):
            first, second = (self.go_on_from(cast(ReserveModel, part)) for part in model.parts)
            return _mean_of(first, second)
        if isinstance(model, SegmentDemand):
            return with_segments(self.problem, self.go_on_from(model.demand), model.settings.by, [model.settings.prior])
        if isinstance(model, Demand) and self.hidden is None:
            return self._demand(model)
        if isinstance(model, Segments) and not self._is_reserve_for_each_bidder(model):
            return self._segments(model)
        can_grow = isinstance(model, Linear | MLP) or model.layout == self.problem.layout
        if isinstance(model, DirectModel) and can_grow:
            return self._direct(model)
        return self._anew(model)

    @cached_property
    def _price_ratio(self) -> float:
        """By how much prices have risen since the earlier model learnt them, judged on the levels that it knows."""
        problem = self.problem
        sample = problem.train.sample.subsample(_COMPARED_AUCTIONS)
        codes = known_codes(sample.codes, self.earlier_model.layout)
        is_known = (codes == sample.codes).all(1)
        sample = replace(sample, codes=codes)
        if is_known.sum() < _FEWEST_COMPARED:
            return 1.0
        if not sample.personal:
            sample = sample.take(is_known.nonzero()[:, 0])
        bounds = problem.settings.bounds
        as_they_are = sample.weighted_mean(
            settle(problem.mechanism, bounds, self.earlier_model.predict(sample), sample).revenue
        )
        multiple, revenue = line_search(problem.mechanism, bounds, self.earlier_model, sample)
        return multiple if multiple > 0 and revenue > _WORTH_RESCALING * as_they_are else 1.0

    def _demand(self, earlier: Demand) -> Candidate:
        auctions = self.problem.mechanism.as_second_price(self.problem.train.sample)
        model = earlier.for_newer(self.problem.layout, auctions, self._price_ratio, **self.problem.limits)
        if model.settings.bumps and _is_far_from_the_bids(model, auctions):
            return self._anew(earlier)
        return self._with_rehearsed_refit(train_curves(self.short_problem, model))

    def _direct(self, earlier: DirectModel) -> Candidate:
        sample = self.problem.train.sample
        model = grown(earlier, self.problem.layout)
        is_baseline = self.problem.settings.new_loss().is_baseline
        if is_baseline:
            # Its reserves were never at their best multiple, so that multiple does not show how prices have moved.
            DirectModel.start_at(model, sample)
        else:
            model.scale *= model.multiple * self._price_ratio
        model.multiple.fill_(1)
        is_new = (known_codes(sample.codes, earlier.layout) != sample.codes).any(1)
        # Revenue has no slope far from the bids, where a new level's reserve may well start.
        needs_regression = bool(is_new.double().mean() > _NEW_LEVELS_FOR_REGRESSION)
        solver = self.problem.settings.solver.settings
        has_warm_start = needs_regression and solver.warm_start and not is_baseline
        if has_warm_start:
            # The warm start regresses on the bids, and then lowers the reserves again.
            model.scale *= _bids_over_reserves(model, self.problem.mechanism.as_second_price(sample))
        solver = solver.replace(warm_start=has_warm_start)
        candidate = train_on_revenue(self.short_problem, model.name, model, solver, is_trained=True)
        return self._with_rehearsed_refit(candidate)

    def _with_rehearsed_refit(self, candidate: Candidate) -> Candidate:
        return replace(candidate, refit=lambda auctions: candidate.final(self.rehearsal.within(auctions)))

    def _segments(self, earlier: Segments) -> Candidate:
        problem = self.problem
        settings = earlier.settings.model_dump()
        least = settings["min_auctions"] or _USUAL_MIN_AUCTIONS

        def fit(auctions: EncodedLog) -> Segments:
            sample = problem.mechanism.as_second_price(auctions.sample)
            remembered = _remembered_segments(earlier, sample, least, self._price_ratio)
            both = Batch.concat([sample, remembered])
            return Segments.exact(problem.layout, both, **problem.limits, by_evidence=True, **settings)

        return Candidate("segments", fit(problem.train), fit)

    def _is_reserve_for_each_bidder(self, model: Segments) -> bool:
        """Whether it is what `model=constant` gives where reserves are personal."""
        return self.problem.mechanism.personal and model.settings.min_auctions is None

    def _anew(self, earlier: ReserveModel) -> Candidate:
        """A model of the same kind and settings, fitted from the start to the new auctions and the rehearsals."""
        if isinstance(earlier, Constant | Segments):
            asked = self.problem.settings.model
            choice = asked.choice if asked.name == Constant.name else Constant.name
        else:
            note(f"The earlier {earlier.name} model's weights cannot be carried over here, so it is trained anew.")
            sized_by_fit = {"price_points", "pieces", "second_bids", "atoms"}
            choice = {"name": earlier.name, **earlier.settings.model_dump(exclude=sized_by_fit)}
        selection = Selection.parse("model", choice, model_choices())
        rehearsed = replace(self.problem, train=self.short_problem.train, earlier=None)
        return self._with_rehearsed_refit(fit_model(rehearsed, selection, self.hidden))


def _mean_of(first: Candidate, second: Candidate) -> Candidate:
    """The candidate whose reserve is the mean of these two's."""

    def refit(auctions: EncodedLog) -> Average:
        return Average.over(first.final(auctions), second.final(auctions))

    return Candidate(f"mean of {first.label} and {second.label}", Average.over(first.model, second.model), refit)


@torch.no_grad()
def _is_far_from_the_bids(model: Demand, auctions: Batch) -> bool:
    """Whether the model gives next to no chance to more than a few of the top bids."""
    auctions = auctions.subsample(_COMPARED_AUCTIONS)
    chances, *_ = model.eval().distributions(auctions.numeric, auctions.codes)
    of_own_bin = chances.gather(1, bin_of(model.prices, auctions.top)[:, None])[:, 0]
    is_impossible = of_own_bin < _IMPOSSIBLE
    is_beyond_luck = int(is_impossible.sum()) >= _FEWEST_THOUGHT_IMPOSSIBLE
    return is_beyond_luck and auctions.weighted_mean(is_impossible) > _MOST_THOUGHT_IMPOSSIBLE


def _bids_over_reserves(model: DirectModel, auctions: Batch) -> float:
    """The median ratio, by which a model of reserves becomes a rough one of bids."""
    auctions = auctions.subsample(_COMPARED_AUCTIONS)
    ratios = auctions.top / model.predict(auctions)
    usable = ratios[ratios.isfinite() & (ratios > 0)]
    return float(usable.median()) if len(usable) else 1.0


def _remembered_segments(earlier: Segments, new: Batch, least: int, price_ratio: float) -> Batch:
    """A stand-in auction for each old segment that the `new` auctions are too few to speak for.

    It weighs enough to keep the segment, and its one bid is the old reserve, which is then the best one again.
    """
    numeric, codes = earlier.tree.examples(earlier.layout)
    segment = earlier.tree(numeric, codes)
    of_new = earlier.tree(new.numeric.double(), known_codes(new.codes, earlier.layout))
    new_weight = torch.bincount(of_new, new.weight, len(earlier.reserves))
    is_parent = torch.isin(segment, earlier.tree.parents())
    is_thin = (new_weight[segment] < least) & (segment > 0) & ~is_parent
    top = earlier.reserves[segment[is_thin]] * price_ratio
    stand_ins = Batch(
        numeric[is_thin].to(new.numeric.dtype),
        codes[is_thin],
        top=top,
        second=torch.zeros_like(top),
        weight=torch.full_like(top, least),
    )
    # `Batch.concat` joins the fields that the first batch has.
    for name, value in vars(new).items():
        if isinstance(value, torch.Tensor) and getattr(stand_ins, name) is None:
            setattr(stand_ins, name, value.new_zeros(len(top) if len(value) == len(new) else 0))
    return stand_ins
