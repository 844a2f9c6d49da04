"""What a method is given, and what it gives back."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from torch import Tensor

from reserve_torch._core.devices import HOST
from reserve_torch.auctions import Outcome
from reserve_torch.data.log import Log
from reserve_torch.evaluation.intervals import lead
from reserve_torch.features.batch import Batch
from reserve_torch.features.censoring import hides_bids
from reserve_torch.features.encoder import Encoder, Layout
from reserve_torch.features.loader import EncodedLog, has_room
from reserve_torch.mechanisms import Mechanism
from reserve_torch.methods.replay.breakpoints import Breakpoints, find_breakpoints
from reserve_torch.methods.settings import Settings
from reserve_torch.models import ReserveModel
from reserve_torch.policy import Policy
from reserve_torch.training.context import RunContext
from reserve_torch.training.data import EncodedAuctions
from reserve_torch.training.recipe import usual_epochs
from reserve_torch.training.revenue import line_search, settle
from reserve_torch.training.stage import Stage, train_stage

_AMPLE_VALIDATION_AUCTIONS = 1_000
_SECOND_OPINION_AUCTIONS = 10_000
_HARMFUL_STANDARD_ERRORS = 2
_NEARLY_EXACT = 0.99
"""Where the features explain this share of the log price, a network's own errors are most of what is left."""


@dataclass(frozen=True)
class Candidate:
    """A model that has been fitted to the training auctions, and may be chosen."""

    label: str
    model: ReserveModel
    refit: Callable[[EncodedLog], ReserveModel] | None = None
    """Learns from the validation auctions too, once every choice has been made."""
    is_exact: bool = False
    """Whether the refit is an exact solve, which is cheap at any size and cannot go wrong."""
    is_half_trained: bool = False
    """Whether most of its training was left to the refit."""
    keeps_floors: bool = False
    """Whether the logged floors stay, and the model only stands in where a request has none."""
    facts: Mapping[str, object] = field(default_factory=dict)
    """What it adds to the metrics."""

    def final(self, auctions: EncodedLog) -> ReserveModel:
        """The model after its refit on `auctions`, if it has one."""
        return self.model if self.refit is None else self.refit(auctions)


@dataclass(frozen=True)
class FitProblem:
    """The auctions to learn from, the auctions to choose on, and how a model is scored on those."""

    settings: Settings
    encoder: Encoder
    train: EncodedLog
    validation: Batch
    validation_log: Log
    """The validation auctions before they were encoded; all of them, where `validation` is a sample."""
    context: RunContext
    imputer: Candidate | None = None
    """The model that fills in hidden bids, where results that are to be compared must share one."""
    earlier: Policy | None = None
    """The run to go on from. Its label codes are the first of the problem's."""

    @property
    def mechanism(self) -> Mechanism:
        return self.settings.mechanism

    @property
    def layout(self) -> Layout:
        return self.encoder.layout

    @property
    def limits(self) -> dict[str, float]:
        """The bounds on a reserve, as the solvers' keyword arguments."""
        return {"low": self.settings.bounds.min_reserve, "cap": self.settings.bounds.cap}

    @cached_property
    def breakpoints(self) -> Breakpoints | None:
        """Which numbers matter and where they jump, if that makes a better input than the numbers as they are."""
        if not self.layout.numeric:
            return None
        auctions = self.mechanism.as_second_price(self.train.sample)
        return find_breakpoints(auctions, list(self.layout.labels.values()))

    @cached_property
    def has_hidden_bids(self) -> bool:
        """Whether the logged floors hid some bids, so that a replay cannot show what a lower reserve earns."""
        if self.mechanism.name != "second_price":
            return False
        return hides_bids(self.train.sample, has_second_bids=not self.train.log.spec.is_posted_price)

    @cached_property
    def validation_units(self) -> int:
        """How many independent pieces of evidence the validation auctions are."""
        return len(self.validation.unit_sums(self.validation.weight))

    def scored_by(self, mechanism: Mechanism) -> Self:
        """The same auctions, under other rules. Those may hold a model of their own, so they are scored on the host."""
        settings = replace(self.settings, mechanism=mechanism)
        return replace(self, settings=settings, context=replace(self.context, device=HOST))

    def epochs_for(self, model: ReserveModel) -> int:
        """The length of the model's cycle of training."""
        trainer = self.context.trainer
        # `max_epochs` is a mere limit for a model with `epochs` of its own, and for a run that may stop early.
        if trainer.max_epochs and not trainer.patience and not hasattr(model.settings, "epochs"):
            return trainer.max_epochs
        epochs = getattr(model.settings, "epochs", None) or self._usual_epochs(model)
        return min(epochs, trainer.max_epochs or epochs)

    def refit_epochs(self, wanted: int, auctions: EncodedLog) -> int:
        """The `wanted` epochs, or more if a pass over the `auctions` takes more, within `trainer.max_epochs`."""
        epochs = max(wanted, auctions.epochs_per_pass)
        return min(epochs, self.context.trainer.max_epochs or epochs)

    def _usual_epochs(self, model: ReserveModel) -> int:
        epochs = usual_epochs(model, self.train)
        # An earlier run has done the search for breakpoints, and `init` does not repeat it.
        reads_pieces = self.earlier is None and getattr(model.settings, "pieces", 0) > 0
        if reads_pieces and self.breakpoints is not None and self.breakpoints.explained > _NEARLY_EXACT:
            return 2 * epochs
        return epochs

    def run(self, model: ReserveModel, stage: Stage, auctions: EncodedLog) -> int:
        """Train the model in place on `auctions`. Returns the number of the epoch that was kept."""
        context = self.context
        seed = context.seed_for(stage.name)
        data = EncodedAuctions(auctions, self.mechanism, self.settings.bounds, context.trainer.batch_size, seed)
        return train_stage(model, data, stage, context)

    def on_device(self, auctions: Batch) -> Batch:
        """The auctions on the run's device, unless it lacks the room to work on them."""
        device = self.context.device
        return auctions.to(device) if has_room(device, auctions, len(auctions)) else auctions

    def reserves(self, model: ReserveModel) -> Tensor:
        """The model's reserves for the validation auctions, on the run's device."""
        return self._model_on_device(model).predict(self._validation_on_device)

    def outcome(self, model: ReserveModel) -> Outcome:
        """What happens in each validation auction under the model's reserves, on the run's device."""
        return settle(self.mechanism, self.settings.bounds, self.reserves(model), self._validation_on_device)

    def mean(self, amounts: Tensor) -> float:
        """The weighted mean of an amount for each validation auction."""
        return self._validation_on_device.weighted_mean(amounts)

    def revenue(self, model: ReserveModel) -> float:
        """The true mean revenue on the validation auctions."""
        return self.mean(self.outcome(model).revenue)

    def fill_rate(self, model: ReserveModel) -> float:
        """The share of the validation auctions that sell."""
        return self.mean(self.outcome(model).sold)

    def best_multiple(self, model: ReserveModel) -> float:
        """The multiple of the model's reserves that earns the most on the validation auctions."""
        multiple, _ = self._line_search(model)
        return multiple

    def revenue_at_best_multiple(self, model: ReserveModel) -> float:
        _, revenue = self._line_search(model)
        return revenue

    def safe_multiple(self, model: ReserveModel) -> float:
        """`best_multiple`, but no higher than the training auctions allow where the validation auctions are few.

        A few auctions can flatter a high reserve by luck.
        """
        multiple = self.best_multiple(model)
        if self.validation_units >= _AMPLE_VALIDATION_AUCTIONS:
            return multiple
        training = self.train.sample.subsample(_SECOND_OPINION_AUCTIONS)
        on_training, _ = line_search(self.mechanism, self.settings.bounds, model, training)
        return min(multiple, on_training)

    def lead(self, model: ReserveModel, rival: ReserveModel) -> float:
        """By how many standard errors `model` earns more than `rival` on the validation auctions."""
        return self.advantage(self.outcome(model).revenue, self.outcome(rival).revenue)

    def advantage(self, revenue: Tensor, baseline: Tensor) -> float:
        """By how many standard errors one revenue beats another, on the validation auctions."""
        batch = self._validation_on_device
        return lead(batch, revenue, baseline.to(batch.device))

    def refitted(self, candidate: Candidate, auctions: EncodedLog) -> ReserveModel:
        """The candidate's model after its refit, unless that went wrong.

        The refit has seen the validation auctions, so it should not do clearly worse on them.
        """
        final = candidate.final(auctions)
        if not candidate.is_exact and self.lead(candidate.model, final) > _HARMFUL_STANDARD_ERRORS:
            return candidate.model
        return final

    @cached_property
    def _validation_on_device(self) -> Batch:
        return self.validation.to(self.context.device)

    def _model_on_device(self, model: ReserveModel) -> ReserveModel:
        """The model, or a copy of it, on the run's device. A model itself is on the host except while it trains."""
        device = self.context.device
        return model if model.multiple.device == device else copy.deepcopy(model).to(device)

    def _line_search(self, model: ReserveModel) -> tuple[float, float]:
        on_device = self._model_on_device(model)
        return line_search(self.mechanism, self.settings.bounds, on_device, self._validation_on_device)


@dataclass
class SelectionResult:
    """The model that a method chose, and what it was chosen from."""

    candidate: Candidate
    revenues: dict[str, float]
    """The validation revenue of every candidate, by its label."""
    problem: FitProblem
    """As the method solved it: for example, with hidden bids filled in."""
    rivals: dict[str, Candidate] = field(default_factory=dict)
    constant: float | None = None
    """The best constant reserve. If the method gives none, it is found by replaying the training auctions."""

    @property
    def revenue(self) -> float:
        return self.revenues[self.candidate.label]
