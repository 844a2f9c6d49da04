"""`init`: what a run takes over from an earlier one, and how the two compare."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from reserve_torch._core.findings import Doubt
from reserve_torch._core.keys import warn_unused
from reserve_torch._core.messages import note, warn
from reserve_torch.data.log import Log
from reserve_torch.errors import InputError
from reserve_torch.evaluation.amounts import OTHER_END
from reserve_torch.evaluation.assessment import Assessment
from reserve_torch.evaluation.verdict import decide
from reserve_torch.fitting.settings import choices_of, parse_settings
from reserve_torch.methods.registry import method_of
from reserve_torch.methods.settings import Settings
from reserve_torch.policy import Policy, Provenance, load
from reserve_torch.report import wording

_KEPT_SKETCHES = 8
_SETTLED_DATA_KEYS = ("features", "categorical", "text")


def as_policy(source: Policy | str | Path, argument: str) -> Policy:
    """The policy that an `argument` gives, either itself or as its folder."""
    if isinstance(source, str | Path):
        return load(Path(source).expanduser())
    if not isinstance(source, Policy):
        raise InputError(f"{argument} must be a Policy or the folder of a run, not {type(source).__name__}.")
    return source


def settings_after(earlier: Policy, run_keys: Mapping[str, Any], data_keys: Mapping[str, Any]) -> Settings:
    """The `earlier` run's settings, changed by the keys that were given. Its features and its model stay."""
    warn_unused(
        "model", *(f"data.{key}" for key in _SETTLED_DATA_KEYS), why="init has settled it", but=["model._target_"]
    )
    stored = earlier.provenance.choices or method_of(earlier).choices_of(earlier)
    if stored.get("loss") == "custom" and "loss" not in run_keys:
        raise InputError("The earlier run was trained with a loss of your own, which is not stored. Give loss again.")
    keys = {
        "auction": earlier.mechanism.describe(),
        **earlier.bounds.model_dump(),
        "min_fill_rate": earlier.metrics.get("min_fill_rate"),
        **stored,
        **{key: value for key, value in run_keys.items() if key != "model"},
    }
    changes = {key: value for key, value in data_keys.items() if key not in _SETTLED_DATA_KEYS}
    settings = parse_settings(keys, earlier.spec.columns_only().updated(changes))
    if settings.mechanism.personal != earlier.mechanism.personal:
        raise InputError(
            f"init has reserves for auction={earlier.mechanism.name}, which {settings.mechanism.name} cannot use."
        )
    if earlier.encoder.calendar and settings.data.time is None:
        raise InputError("The earlier run prices by the hour or the weekday, so the log needs data.time.")
    return settings


def choices_to_store(settings: Settings) -> dict[str, Any]:
    """The model, loss and solver, for a later `init`. A class of the user's own is never stored."""
    choices: dict[str, Any] = {}
    for group, choice in choices_of(settings).items():
        text = json.dumps(choice, default=lambda _: "_target_")
        if "_target_" not in text:
            choices[group] = json.loads(text)
        elif group == "loss":
            choices[group] = "custom"
    return choices


def inherited(provenance: Provenance, earlier: Policy) -> Provenance:
    """Add what the earlier run knew of itself, since the new model has learnt from that run's auctions too."""
    before = earlier.provenance
    sketches = [*before.seen_earlier, *filter(None, [before.seen])]
    return provenance.replace(
        seen_earlier=tuple(sketches[-_KEPT_SKETCHES:]),
        chose_auction=provenance.chose_auction or before.chose_auction,
    )


def doubts_about_overlap(earlier: Policy, scored: Log) -> list[Doubt]:
    """A doubt unless the auctions that score the new policy are known not to have taught the one that it began from."""
    if earlier.provenance.seen is None:
        reason = "The earlier run does not record which auctions it learnt from. Evaluate this one on later auctions."
        warn(reason)
        return [Doubt(reason)]
    if not earlier.provenance.has_learnt_from(scored):
        return []
    reason = (
        "The earlier run learnt from some of the auctions that score this one. Give newer auctions, with data.time."
    )
    warn(reason)
    return [Doubt(reason)]


def compare(assessment: Assessment, earlier: Policy, scored: Log, doubts: list[Doubt]) -> None:
    """Score the `earlier` policy on the same auctions as the new one, and add the comparison to the metrics."""
    rival = replace(earlier, spec=scored.spec, constant=assessment.policy.constant, recent_constants=())
    theirs = method_of(rival).scorer(rival).assess(scored).replay.sums
    sums = assessment.replay.sums
    # Where floors hid bids, the new policy has its lowest revenue and the earlier one its highest.
    best_case = f"revenue{OTHER_END}" if f"revenue{OTHER_END}" in theirs.sums else "revenue"
    both = sums.with_amount("revenue_init", theirs, best_case)
    lift, interval = both.lift("revenue", "revenue_init")
    _, gain_interval = both.gain("revenue", "revenue_init")
    low, high = gain_interval or (None, None)
    if f"revenue{OTHER_END}" in sums.sums:
        _, hopeful = sums.with_amount("lowest", theirs, "revenue").gain(f"revenue{OTHER_END}", "lowest")
        high = None if hopeful is None else hopeful[1]
    assessment.metrics |= {
        "revenue_init": both.mean("revenue_init"),
        "lift_over_init": lift,
        "lift_over_init_ci": interval,
        "verdict_over_init": decide(low, high, doubts)["verdict"],
    }
    tell = warn if assessment.metrics["verdict_over_init"] == "loss" else note
    tell(wording.against_earlier(assessment.metrics))
