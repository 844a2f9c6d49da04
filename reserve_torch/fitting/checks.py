"""What is checked before any file is read: settings that cannot work together, and keys that would be passed over."""

from collections.abc import Mapping

from reserve_torch._core.keys import warn_unused, was_given
from reserve_torch._core.messages import warn
from reserve_torch._core.options import SET_BY_FIT, Selection
from reserve_torch.errors import InputError
from reserve_torch.mechanisms import FirstPrice
from reserve_torch.methods.registry import method_for
from reserve_torch.methods.settings import Settings


def check_settings(settings: Settings, is_searched: bool = False) -> None:
    """Refuse what cannot work, and warn of each key that the user gave in vain.

    Args:
        settings: Those of the run.
        is_searched: Whether `tune` will vary the model's settings, so that one may yet come to matter.
    """
    # Building a user's own loss tries it on a few prices.
    settings.new_loss()
    _check_auction(settings)
    method_for(settings).check(settings)
    _warn_of_overruled_keys(settings)
    group = settings.data.group
    if group and not method_for(settings).has_model_for_each_group:
        warn(
            f"data.group is for solver=online, so here {group!r} is just one more feature. "
            f"To keep its values on one side of every split, set data.split_by={group} in its place."
        )
    if settings.min_fill_rate:
        warn_unused("trainer.refit", why="a refit would move the fill rate that min_fill_rate holds")
    if _has_setting(settings.model, "kernel") and not is_searched:
        kernel = settings.model.settings.kernel
        warn_unused("model.degree" if kernel == "rbf" else "model.bandwidth", why=f"model.kernel is {kernel}")


def _check_auction(settings: Settings) -> None:
    mechanism = settings.mechanism
    if mechanism.name == "gsp":
        if settings.data.seller_value is not None:
            raise InputError(
                "data.seller_value is the worth of one unsold lot, and is not for auction=gsp, which sells clicks in "
                "several slots."
            )
    elif settings.data.quality:
        raise InputError("data.quality weights the bids of a position auction, so it needs auction=gsp.")

    if not mechanism.is_randomised and not was_given("data.sold"):
        warn_unused("data.propensity", why="it is for auction=first_price without auction.response")
    if isinstance(mechanism, FirstPrice):
        if mechanism.response != "mixture":
            warn_unused("auction.responsive", why="it is for auction.response=mixture")
        if mechanism.response not in ("perfect", "mixture"):
            warn_unused("auction.shading", why="it is for auction.response=perfect or mixture")
    if mechanism.name != "gsp":
        warn_unused("model.guard", why="it is for auction=gsp")
    if not mechanism.personal and _has_setting(settings.model, "method"):
        warn_unused("model.method", "model.min_auctions", why="they are for auction=lazy or eager")


def _warn_of_overruled_keys(settings: Settings) -> None:
    """Warn of a model's keys that `fit` itself, or the user's own optimiser, sets in another way."""
    reasons = {}
    optimizer = settings.trainer.optimizer
    if optimizer is not None:
        reasons["weight_decay"] = "trainer.optimizer has a weight decay of its own"
    if isinstance(optimizer, Mapping) and "lr" in optimizer:
        reasons["lr"] = "trainer.optimizer has an lr of its own"

    for model in settings.models:
        for key in _set_by_fit(model):
            warn(f"model.{key} has no effect: fit sets it from the log.")
        for key, why in reasons.items():
            if model is settings.model:
                # The command line fills in every key of the model, so only those that the user typed count.
                warn_unused(f"model.{key}", why=why)
            elif key in model.given:
                warn(f"A candidate's {key} has no effect: {why}.")


def _has_setting(model: Selection, key: str) -> bool:
    return key in type(model.settings).model_fields


def _set_by_fit(model: Selection) -> list[str]:
    fields = type(model.settings).model_fields
    return [
        key
        for key, field in fields.items()
        if SET_BY_FIT in field.metadata and getattr(model.settings, key) != field.default
    ]
