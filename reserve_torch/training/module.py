"""The Lightning module that trains every model, under `fit` or under the user's own `Trainer`."""

import json
import math
import sys
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from reserve_torch._core import distributed
from reserve_torch._core.messages import warn
from reserve_torch._core.plugins import described, instantiate
from reserve_torch.errors import InputError
from reserve_torch.features.batch import Batch
from reserve_torch.features.encoder import Encoder
from reserve_torch.losses import Loss, SmoothedLoss
from reserve_torch.losses.custom import build_loss
from reserve_torch.mechanisms import build_mechanism
from reserve_torch.models import ReserveModel
from reserve_torch.models.custom import Custom
from reserve_torch.policy import Bounds, Policy, restore
from reserve_torch.training.data import AuctionDataModule, EncodedAuctions
from reserve_torch.training.objectives import Likelihood, Objective, Revenue, Score, WarmStartedRevenue, is_trainable
from reserve_torch.training.recipe import Cycle, step_schedule, usual_epochs, weight_decay_for
from reserve_torch.training.revenue import evaluating, rescale, settle

FORMAT_VERSION = 2
_CHECKPOINT_KEY = "reserve_torch"
_NEEDS_DATA_MODULE = "A ReserveModule takes its prices from an AuctionDataModule: trainer.fit(module, data)."


class ReserveModule(LightningModule):
    """Trains a model to set reserves, under any Lightning `Trainer`, from an `AuctionDataModule`.

    A model that gives a reserve first regresses on the top bid, since revenue is flat far from the bids, and then
    follows `loss`. Validation scales its reserves by their best multiple (Mohri and Muñoz Medina 2014, section 4.1).
    A curve model, such as `Demand`, is fitted by its own likelihood.

    It logs "train/loss" and "validation/revenue"; and under `Trainer.test`, "test/revenue" and "test/fill_rate".
    Revenue is the mean for an auction, in the log's units. `Trainer.predict` gives reserves of shape (rows,).

    Args:
        model: One of ours, or any module from numbers of shape (rows, D) and label codes of shape (rows, L) to scores
            of shape (rows,), where 0 is a typical price. It is trained in place.
        loss: A module or function from (reserve, top, second) to a loss, all of shape (rows,), with prices in
            units of a typical one. Its parameters are trained too. By default `SmoothedLoss()`.
        lr: The learning rate; by default the model's, or 0.005.
        weight_decay: For all but biases and normalisation; by default the model's, or 0.05, eased as in `fit`.
        optimizer: A class or function of (parameters, lr=...), or a dict with a `_target_`; by default AdamW.
        scheduler: The same, of (optimizer), stepped after each epoch. By default the rate goes through one cycle, up
            to twice `lr` (four times for `Demand`) and down to 0, over the Trainer's `max_epochs` or `max_steps`.
            If a patience or `max_time` may stop the Trainer, or it has over 200 epochs, the cycle is no longer than
            in `fit`, and a low rate follows it. Each `Trainer.fit` plans its cycle and warm start anew.
        warm_start_epochs: The epochs of regression: at most half of the cycle. By default that half, or 3 if the
            Trainer may stop early.
        objective: One thing to minimise in every epoch. It replaces the warm start, `loss`, a model's likelihood and
            the cycle.
        score: What callbacks such as `KeepBest` judge an epoch by, where the Trainer has no validation loop.
    """

    def __init__(
        self,
        model: nn.Module,
        loss: Any = None,
        *,
        lr: float | None = None,
        weight_decay: float | None = None,
        optimizer: Any = None,
        scheduler: Any = None,
        warm_start_epochs: int | None = None,
        objective: Objective | None = None,
        score: Score | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise InputError(f"model must be a torch.nn.Module, such as Net(data.layout), but is {described(model)}.")
        self.model: Any = model if isinstance(model, ReserveModel) else Custom.around(model)
        if weight_decay is not None and optimizer is not None:
            warn("weight_decay has no effect: your optimizer has a weight decay of its own.")
        if loss is not None and self.model.price_curves is not None:
            warn(f"loss has no effect: a {self.model.name} model is fitted by its own likelihood.")

        self.loss: Loss = SmoothedLoss() if loss is None else build_loss(loss)
        self.lr = getattr(self.model.settings, "lr", 0.0) if lr is None else lr
        self.weight_decay = weight_decay
        self.optimizer = optimizer
        self.scheduler = scheduler
        self.warm_start_epochs = warm_start_epochs
        self.score = score
        self._given_objective = objective

        # What `fit` and its callbacks may set.
        self.stand_in_step: Callable[[Batch], Tensor] | None = None
        """A quicker way to do what `step` does."""
        self.first_epoch = 0
        """The epochs that were done before this Trainer started."""
        self.usual_epochs: int | None = None
        """The length of the cycle if the Trainer may stop early. By default it goes by the model and the log."""
        self.has_cycle = scheduler is None and objective is None
        """Whether the learning rate goes through the recipe's cycle."""
        self.compiles_loss = False
        """Whether the objective runs through `torch.compile`."""
        self.has_diverged = False

        self._data: AuctionDataModule | None = None
        self._description: dict[str, Any] | None = None
        """All of the policy but its weights, as a checkpoint stores it."""
        self._losses: list[Tensor] = []
        self._epoch_loss: float | None = None
        self._epoch_score: float | None = None

    def forward(self, numeric: Tensor, codes: Tensor) -> Tensor:
        """Reserves of shape (rows,), in the log's units."""
        reserve: Tensor = self.model(numeric, codes)
        return reserve

    def policy(self) -> Policy:
        """The model as it is now, with its encoder: it predicts, saves and exports as one from `fit` does."""
        if self._description is None:
            raise InputError("The module has no policy yet. Train it with trainer.fit(module, data) first.")
        metrics = {}
        if self._data is not None:
            metrics["validation_revenue"] = self._validate(self._data.validation.to(self.device))
        users_module = self.model.module if self.model.is_users_own else None
        return restore(self._description | {"metrics": metrics}, self.model.state_dict(), users_module)

    # What callbacks and the data module read.

    @property
    def epoch(self) -> int:
        """The present epoch, counted from 0 over all the Trainers of a resumed run."""
        return self.first_epoch + self.current_epoch

    @property
    def takes_own_steps(self) -> bool:
        """Whether it steps the optimiser without Lightning, and so takes several batches at a time."""
        return not self.automatic_optimization

    def epoch_loss(self) -> float:
        """The mean training loss of the epoch that has just ended, over all processes."""
        if self._epoch_loss is None:
            own = float(torch.stack(self._losses).mean()) if self._losses else 0.0
            self._epoch_loss = sum(distributed.gather([own])) / distributed.size()
        return self._epoch_loss

    def epoch_score(self) -> float | None:
        """The validation revenue after the epoch that has just ended, or else its `score`, or else None."""
        if self._epoch_score is None and self.score is not None and not self.has_diverged:
            with evaluating(self.model):
                self._epoch_score = distributed.agree(self.score.of(self.model))
        return self._epoch_score

    # Setting up.

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise InputError(
                f"precision={self.trainer.precision} would round prices to about three digits. Use a mixed precision."
            )
        if self.trainer.strategy.root_device.type == "mps":
            raise InputError('Prices need float64, which Apple\'s GPUs lack. Give the Trainer accelerator="cpu".')
        if not is_trainable(self.model):
            raise InputError(f"A {self.model.name} model takes no loss. Train it with fit(model={self.model.name!r}).")
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, AuctionDataModule):
            self._meet(data, stage)
        elif not isinstance(data, EncodedAuctions) and self._description is None and self._given_objective is None:
            raise InputError(_NEEDS_DATA_MODULE)
        if stage == "fit":
            self._auctions = data if isinstance(data, EncodedAuctions) else self._data
            self._cycle = self._plan_cycle()
            self.objective = self._given_objective or self._usual_objective()
            self._loss_on = torch.compile(self.objective.loss) if self.compiles_loss else self.objective.loss
            self.has_diverged = False
            self._forget_epoch()

    def configure_optimizers(self) -> Any:
        optimizer = self._optimizer = self.build_optimizer()
        self._step_schedule: LambdaLR | None = None
        if self.has_cycle:
            self._step_schedule = LambdaLR(optimizer, self._cycle.rate(self.first_epoch))
            return {"optimizer": optimizer, "lr_scheduler": {"scheduler": self._step_schedule, "interval": "step"}}
        if self.scheduler is not None:
            scheduler = instantiate(self.scheduler, "scheduler", optimizer)
        elif (lr_share := self.objective.lr_schedule()) is not None:
            scheduler = LambdaLR(optimizer, lr_share)
        else:
            return optimizer
        schedule = {"scheduler": scheduler}
        if isinstance(scheduler, ReduceLROnPlateau):
            schedule["monitor"] = "validation/revenue"
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        step_schedule(scheduler, metric)

    def build_optimizer(self) -> torch.optim.Optimizer:
        """AdamW or the user's optimiser, over the model's parameters and the loss's."""
        decayed: list[Tensor] = []
        undecayed: list[Tensor] = []
        for name, weight in self.model.named_parameters():
            group = decayed if self.model.is_decayed(name, weight) else undecayed
            group.append(weight)
        groups: list[dict[str, Any]] = [
            {"params": decayed},
            {"params": [*undecayed, *self.loss.parameters()], "weight_decay": 0.0},
        ]
        if self.optimizer is not None:
            optimizer: torch.optim.Optimizer = instantiate(self.optimizer, "optimizer", groups, lr=self.lr)
            return optimizer
        # The fused step scales gradients itself, so Lightning will not clip them under mixed precision.
        is_clipped = bool(self.trainer.gradient_clip_val)
        decay = self.weight_decay
        if decay is None:
            auctions = None if self._auctions is None else len(self._auctions.train.log)
            decay = weight_decay_for(self.model, auctions)
        return torch.optim.AdamW(groups, self.lr, weight_decay=decay, fused=None if is_clipped else True)

    # Training.

    def on_train_epoch_start(self) -> None:
        self._forget_epoch()
        self.objective.start_epoch(self.model, self.epoch)

    def training_step(self, batch: Any, index: int) -> Tensor | None:
        """Take one step. With `automatic_optimization` off, take a step for each of several batches."""
        if self.automatic_optimization:
            loss = self._loss_on(self.model, batch)
            self._losses.append(loss.detach())
            return loss
        step = self.stand_in_step or self.step
        for one_batch in batch:
            self._losses.append(step(one_batch))
            if self._step_schedule is not None:
                self._step_schedule.step()
        return None

    def step(self, batch: Batch) -> Tensor:
        """Take a step of the optimiser without Lightning, and return its loss."""
        self._optimizer.zero_grad()
        loss = self._loss_on(self.model, batch)
        loss.backward()
        self._optimizer.step()
        return loss.detach()

    def on_train_epoch_end(self) -> None:
        if self.trainer.barebones or self.has_diverged:
            return
        self.log("train/loss", self.epoch_loss())
        if self.score is not None and not self.trainer.enable_validation:
            self.log(f"validation/{self.score.metric}", self.epoch_score() or 0.0)

    # Validating, testing and predicting.

    def validation_step(self, batch: Batch, index: int) -> None:
        self._epoch_score = distributed.agree(self._validate(batch))
        self.log("validation/revenue", self._epoch_score, prog_bar=True, batch_size=len(batch), sync_dist=True)

    def on_test_start(self) -> None:
        self._prepare_to_serve()

    def test_step(self, batch: Batch, index: int) -> None:
        outcome = self._mechanism.settle(self.predict_step(batch), batch)
        figures = {
            "test/revenue": batch.weighted_mean(outcome.revenue),
            "test/fill_rate": batch.weighted_mean(outcome.sold),
        }
        self.log_dict(figures, batch_size=len(batch), sync_dist=True)

    def on_predict_start(self) -> None:
        self._prepare_to_serve()

    def predict_step(self, batch: Batch, index: int = 0) -> Tensor:
        with self._in_full_precision():
            reserve = self.model.predict(batch)
        return self._bounds.apply(reserve, self._mechanism.lowest_reserve(batch))

    # Checkpoints.

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_CHECKPOINT_KEY] = json.dumps({"version": FORMAT_VERSION, "policy": self._description})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        entry = json.loads(checkpoint.get(_CHECKPOINT_KEY, "{}"))
        if entry.get("version") not in range(1, FORMAT_VERSION + 1):
            raise InputError("This checkpoint is not a ReserveModule's, or is from a later release of reserve-torch.")
        if entry["policy"] is None:
            return
        self._remember(entry["policy"])
        # These two were settled on the log: the link where it was "auto", and how many prices a curve has.
        if "link" in entry["policy"]["model"]:
            self.model.settings = self.model.settings.replace(link=entry["policy"]["model"]["link"])
        if self.model.price_curves is not None:
            weights = checkpoint["state_dict"].items()
            self.model.load_weights(
                {name.removeprefix("model."): x for name, x in weights if name.startswith("model.")}
            )

    def _meet(self, data: AuctionDataModule, stage: str) -> None:
        """Take the data module as the module's own. A new model is first put on the scale of its prices."""
        if self.model.is_users_own:
            self.model.layout = data.layout
        if self._description is None:
            self._start_model_on(data)
        description = data.policy_of(self.model).describe()
        trained_with = Encoder.parse((self._description or description)["encoder"])
        if stage != "fit" and not trained_with.encodes_like(Encoder.parse(description["encoder"])):
            warn(
                "This data module encodes its features in another way than the one that the model was trained on, so "
                "its figures mean little. To price another log, use module.policy()."
            )
            return
        self._data = data
        self._remember(description)

    def _start_model_on(self, data: AuctionDataModule) -> None:
        curves = self.model.price_curves
        if curves is None:
            self.model.start_at(data.train.sample.to(self.model.scale.device))
        elif not curves.has_prices:
            auctions = data.mechanism.as_second_price(data.train.sample)
            curves.start_at(auctions, data.bounds.min_reserve, data.bounds.cap)

    def _remember(self, description: dict[str, Any]) -> None:
        self._description = description
        self._mechanism = build_mechanism(description["auction"])
        self._bounds = Bounds.parse(description["bounds"])

    def _usual_objective(self) -> Objective:
        data = self._auctions
        if data is None:
            raise InputError(_NEEDS_DATA_MODULE)
        sample = data.train.sample
        if self.model.price_curves is not None:
            return Likelihood(sample, data.mechanism.as_second_price)
        warm_epochs = self._cycle.warm_epochs(self.warm_start_epochs)
        revenue = Revenue(data.mechanism, sample, self.loss)
        return WarmStartedRevenue(revenue, data.bounds, sample, self._cycle.epochs, warm_epochs)

    def _plan_cycle(self) -> Cycle:
        model = self.model
        usual = model.epochs_on_a_small_log if self._auctions is None else usual_epochs(model, self._auctions.train)
        steps = self._steps_an_epoch()
        return Cycle.under(self.trainer, steps, model.peak_lr_multiple, self.usual_epochs or usual, self.first_epoch)

    def _steps_an_epoch(self) -> int:
        trainer = self.trainer
        if self.takes_own_steps and self._auctions is not None:
            return len(self._auctions.batches(trainer.strategy.root_device))
        trainer.fit_loop.setup_data()
        # A loader without a length has infinitely many batches, by Lightning's count.
        batches = min(trainer.num_training_batches, sys.maxsize)
        return max(1, math.ceil(batches / trainer.accumulate_grad_batches))

    def _forget_epoch(self) -> None:
        self._losses = []
        self._epoch_loss = None
        self._epoch_score = None

    def _validate(self, batch: Batch) -> float:
        """The mean revenue on `batch`, after giving the reserves their best multiple there."""
        model = self.model
        with evaluating(model), self._in_full_precision():
            if model.price_curves is None:
                return rescale(self._mechanism, self._bounds, model, batch)
            # A curve's prices are logged bids, and any multiple would move the reserves off them.
            outcome = settle(self._mechanism, self._bounds, model.predict(batch), batch)
        return batch.weighted_mean(outcome.revenue)

    def _prepare_to_serve(self) -> None:
        """Scale the reserves as `policy` does: on the validation auctions, and never on those to be scored."""
        if self._data is not None:
            self._validate(self._data.validation.to(self.device))

    def _in_full_precision(self) -> torch.autocast:
        return torch.autocast(self.device.type, enabled=False)
