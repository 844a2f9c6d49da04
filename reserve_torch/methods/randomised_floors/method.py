"""The method for first-price floors that were drawn at random, where replaying the bids would prove nothing."""

import copy
import math
from dataclasses import replace

import torch

from reserve_torch._core.keys import warn_unused
from reserve_torch.data.reader import refuse_guessed_floors
from reserve_torch.errors import InputError
from reserve_torch.evaluation.randomised import RandomisedFloors
from reserve_torch.evaluation.randomness import doubts_about_floors, sample_in_order
from reserve_torch.evaluation.scorer import Scorer
from reserve_torch.features.batch import Batch
from reserve_torch.methods.base import Method
from reserve_torch.methods.leaderboard import LOGGED, Leaderboard
from reserve_torch.methods.model_choices import AUTO
from reserve_torch.methods.problem import Candidate, FitProblem, SelectionResult
from reserve_torch.methods.randomised_floors.arms import NO_EVIDENCE, untrained_response
from reserve_torch.methods.randomised_floors.posted_prices import MODELS_OF_RANDOM_FLOORS
from reserve_torch.methods.randomised_floors.scorers import scorer_for
from reserve_torch.methods.settings import Settings
from reserve_torch.models.curves.response import FloorResponse
from reserve_torch.policy import Policy
from reserve_torch.training.objectives import Likelihood, Score
from reserve_torch.training.stage import Stage

_CLEARLY_BETTER = 1.0
"""The standard errors by which a single floor must beat the network."""
_ARM_SEARCH_AUCTIONS = 50_000
_NEARLY_AS_COMMON = 0.99
_BASELINE_AUCTIONS = 1000


class LearnFromRandomFloors(Method):
    """Learns how revenue responds to each logged floor, and scores floors by the auctions that were given them."""

    name = "randomised floors"

    def applies_to(self, settings: Settings) -> bool:
        return settings.mechanism.is_randomised and settings.solver.name == "gradient"

    def made(self, policy: Policy) -> bool:
        """A live experiment's policy is among them: its floors, too, cannot be scored by replay."""
        return policy.mechanism.is_randomised

    def check(self, settings: Settings) -> None:
        if settings.data.floor is None and settings.data.events:
            raise InputError(
                "To learn from the floors in Prebid events, set data.floor=floor. If those were not drawn at random, "
                "name a response model, such as auction.response=perfect auction.shading=0.7."
            )
        if settings.data.floor is None:
            raise InputError(f"There is no data.floor column of varying floors, {NO_EVIDENCE}")
        keys = ("loss", "solver", "trainer.refit", "model.candidates", "model.evidence")
        of_demand = ("model.price_points", "model.second_bids", "model.bumps", "model.epochs")
        warn_unused(*keys, *of_demand, why="randomised floors are learnt by a model of their own")

    def follows_price_level(self, settings: Settings) -> bool:
        """Floors are compared as they were drawn."""
        return False

    def tunable(self, settings: Settings) -> set[str]:
        return {"solver", "candidates" if settings.model.name == AUTO else "model"}

    def fit(self, problem: FitProblem) -> SelectionResult:
        asked = problem.settings.model.name
        if asked not in MODELS_OF_RANDOM_FLOORS:
            raise InputError(
                f"model={asked} needs auction.response. From randomised floors alone, use auto, demand or constant."
            )
        refuse_guessed_floors(problem.train.log)
        sample = problem.train.sample
        response = _fit_response(problem)

        board = Leaderboard(problem.scored_by(RandomisedFloors.of(response, problem.validation)))
        constant = board.enter(Candidate("constant", _held_to_best_arm(response, sample)))
        chosen = constant if asked == "constant" else board.enter(Candidate("demand", response))
        if asked == AUTO:
            chosen = _choose(board, constant, chosen, response)
        best_floor = float(constant.model.predict(sample.subsample(_BASELINE_AUCTIONS)).median())
        return SelectionResult(chosen, board.revenues, problem, constant=best_floor)

    def scorer(self, policy: Policy) -> Scorer:
        return scorer_for(policy)


def _fit_response(problem: FitProblem) -> FloorResponse:
    model = untrained_response(problem)
    likelihood = Likelihood(problem.train.sample)
    score = Score("fit", lambda model: likelihood.held_out(model, problem.validation))
    problem.run(model, Stage("response", problem.epochs_for(model), score, objective=likelihood), problem.train)
    return model


def _choose(board: Leaderboard, constant: Candidate, network: Candidate, response: FloorResponse) -> Candidate:
    """What `model=auto` serves: the network, a single floor, or the logged floors."""
    problem = board.problem
    # The validation estimate is noisy and the network pools all arms, so it stands unless it is clearly worse.
    chosen = constant if board.lead(constant, network) > _CLEARLY_BETTER else network
    is_timed = problem.settings.data.time is not None
    auctions = problem.train.encode(sample_in_order(problem.train.log))
    if not doubts_about_floors(response, auctions, is_timed):
        return chosen
    # The floors may not be random. A model could then move them the wrong way, and nothing in the log would show it.
    validation = problem.validation
    board.revenues[LOGGED] = validation.weighted_mean(validation.with_own_value(validation.top))
    return replace(chosen, label=LOGGED, keeps_floors=True)


def _held_to_best_arm(model: FloorResponse, auctions: Batch) -> FloorResponse:
    """A copy of the model that serves one floor: the best of those that the most auctions could have had."""
    sample = auctions.subsample(_ARM_SEARCH_AUCTIONS)
    payoff, fill = model.predict_curves(sample)
    if sample.value is not None:
        payoff = payoff - sample.value[:, None] * fill
    total_payoff = sample.weight @ payoff

    coverage = model.choices(sample.numeric, sample.codes).double().mean(0)
    is_rare = coverage < _NEARLY_AS_COMMON * coverage.max()
    best_arm = total_payoff.masked_fill(is_rare, -math.inf).argmax()
    constant = copy.deepcopy(model)
    constant.allowed = torch.arange(len(total_payoff)) == best_arm
    return constant
