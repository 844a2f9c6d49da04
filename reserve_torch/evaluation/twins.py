"""A gain that comes from meeting the training rows again.

Round prices that were copied and shuffled look like separate auctions, so the reader cannot keep them together. What
gives them away is that the model gains on rows that it has seen, though the features tell nothing of any others.
"""

import math

import numpy as np
import polars as pl

from reserve_torch._core.findings import Doubt
from reserve_torch._core.messages import warn
from reserve_torch.data.log import Log
from reserve_torch.data.schema import SECOND, TOP
from reserve_torch.policy import Policy
from reserve_torch.stats.ridge import additive_fit, tamed_logs

_AUCTIONS = 20_000
_PRICED_AUCTIONS = 5000
_LEAST_SHARE_SEEN = 0.5
_MOST_USUAL_COPIES = 20
"""Rows that recur more often are fixed bids."""
_FEWEST_CONTEXTS = 50
_FOLDS = 5
_EVIDENCE = 3
"""In standard errors."""
_CONTEXT = "\x1fcontext"
_ROW = "\x1frow"


def doubts_about_twins(policy: Policy, known: Log, test: Log) -> list[Doubt]:
    """A doubt if most `test` rows have a twin among the `known`, and the features say nothing beyond that."""
    features = list(known.schema.features)
    if known.spec.split_by is not None or known.schema.personal or known.has_units or not features or not len(test):
        return []
    # Copies of precise prices have been found already.
    prices = known.sample(_PRICED_AUCTIONS)[TOP]
    if prices.n_unique() > len(prices) / 2:
        return []

    step = math.ceil(len(known) / _AUCTIONS)
    seen, held_out = (_of_some_contexts(log, features, step) for log in (known, test))
    contexts = seen[_CONTEXT].n_unique()
    # Where one feature names the context, as an item's id does, the lift for new values tells the rest.
    if contexts < _FEWEST_CONTEXTS or any(seen[name].n_unique() == contexts for name in features):
        return []
    share_seen = held_out[_ROW].is_in(seen[_ROW].implode()).sum() / max(1, len(held_out))
    usual_copies = seen.select(pl.len().over(_ROW).median()).item()
    if share_seen < _LEAST_SHARE_SEEN or usual_copies > _MOST_USUAL_COPIES or _foretells_new_contexts(policy, seen):
        return []
    reason = (
        f"{share_seen:.0%} of the held-out auctions equal a training auction in every feature and bid, and the "
        "features say nothing of any others. So the gain is only on rows that training had seen. If those are copies, "
        "name the auction's id in data.split_by; if they are separate auctions, set data.split_by=[]."
    )
    warn(reason)
    return [Doubt(reason, only_overstates_gain=True)]


def _of_some_contexts(log: Log, features: list[str], step: int) -> pl.DataFrame:
    """All the auctions with a bid of one in `step` contexts. A context is one combination of the features' values."""

    def of_block(auctions: pl.DataFrame) -> pl.DataFrame:
        kept = auctions.with_columns(auctions[features].hash_rows().alias(_CONTEXT))
        kept = kept.filter(pl.col(_CONTEXT) % step == 0, pl.col(TOP) > 0)
        return kept.with_columns(kept[[_CONTEXT, TOP, SECOND]].hash_rows().alias(_ROW))

    return pl.concat(log.map(of_block))


def _foretells_new_contexts(policy: Policy, auctions: pl.DataFrame) -> bool:
    """Whether a regression on the features predicts the prices of contexts that were held out from it."""
    _, context = np.unique(auctions[_CONTEXT].to_numpy(), return_inverse=True)
    numeric, codes = (part.numpy() for part in policy.encoder.encode(auctions))
    sizes = list(policy.encoder.layout.labels.values())
    log_prices = tamed_logs(auctions[TOP].to_numpy())
    predicted = np.zeros(len(auctions))
    for fold in range(_FOLDS):
        is_held_out = context % _FOLDS == fold
        fit = additive_fit(numeric[~is_held_out], codes[~is_held_out], sizes, log_prices[~is_held_out])
        effects = [effect[label] for effect, label in zip(fit.effects, codes[is_held_out].T, strict=True)]
        predicted[is_held_out] = numeric[is_held_out] @ fit.slopes + sum(effects)

    agreement = np.bincount(context, predicted * (log_prices - log_prices.mean())) / np.bincount(context)
    return bool(agreement.sum() > _EVIDENCE * np.linalg.norm(agreement))
