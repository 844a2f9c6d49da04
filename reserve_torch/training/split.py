"""Reading a log for training, and encoding its training and validation auctions."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

import polars as pl

from reserve_torch._core.keys import was_given
from reserve_torch._core.messages import warn
from reserve_torch.data.io.sources import Frame
from reserve_torch.data.io.times import is_calendar, moment
from reserve_torch.data.log import MIN_AUCTIONS, Log
from reserve_torch.data.reader import read_log
from reserve_torch.data.schema import TIME, VALUE
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError
from reserve_torch.features.batch import Batch
from reserve_torch.features.columns.stray_times import usual_range
from reserve_torch.features.encoder import Encoder
from reserve_torch.features.loader import EncodedLog, capacity
from reserve_torch.mechanisms import Mechanism
from reserve_torch.policy import Bounds, Policy, Provenance
from reserve_torch.policy.comparison import capped_values_warning, refuse_log_in_other_currency
from reserve_torch.policy.profile import LogProfile, random_sample

_MOST_VALIDATION_AUCTIONS = 200_000


@dataclass(frozen=True)
class EncodedSplit:
    """The auctions to learn from and those to choose on, as tensors."""

    encoder: Encoder
    train: EncodedLog
    """With every price deflated to a level of 1."""
    validation: Batch
    """With prices as they were logged."""

    @classmethod
    def fit(
        cls, train: Log, validation: Log, mechanism: Mechanism, follows_price_level: bool, earlier: Policy | None = None
    ) -> Self:
        """Fit an encoder to both parts of a log, or extend that of an `earlier` run to them, and encode them."""
        known = train.join(validation)
        sample = known.sample(capacity(known))
        if earlier is None:
            encoder = Encoder.fit(sample, known.schema, known.spec.time)
        else:
            # The old words' scores flatter the auctions that they were fitted to.
            refits_words = bool(earlier.encoder.texts) and earlier.provenance.has_learnt_from(known)
            encoder = earlier.encoder.for_newer(sample, refits_words)
            if earlier.model.is_users_own and encoder.layout != earlier.encoder.layout:
                warn("Your own model has no room for this log's new labels, so they count as unseen until a fresh fit.")
                encoder = encoder.replace(labels=earlier.encoder.labels)
        if known.spec.time and follows_price_level:
            encoder = encoder.with_level(sample)

        validation_auctions = validation.sample(min(_MOST_VALIDATION_AUCTIONS, capacity(validation)))
        split = cls(
            encoder=encoder,
            validation=mechanism.prepare(encoder.batch(validation_auctions)),
            train=EncodedLog(train, partial(_training_batch, encoder, mechanism)),
        )
        if not (split.train.sample.weight.any() and split.validation.weight.any()):
            raise InputError(
                f"The weights in {known.spec.weight!r} are all 0 in the training or the validation auctions."
            )
        return split


def _training_batch(encoder: Encoder, mechanism: Mechanism, auctions: pl.DataFrame) -> Batch:
    return mechanism.prepare(encoder.batch(auctions).deflated())


def read_training_log(
    spec: DataSpec,
    mechanism: Mechanism,
    frame: Frame | None,
    seed: int | None,
    scratch: Path | None = None,
    earlier: Policy | None = None,
) -> Log:
    """Read and check a log that is long enough to train on.

    Args:
        spec: The `data.*` keys.
        mechanism: The kind of auction, which decides whether every bid is kept.
        frame: The log, unless it is at `spec.path`.
        seed: Shuffles a log that has no time. With None it stays in its own order.
        scratch: A folder for a log that is too large for memory.
        earlier: A run whose features the log must have.
    """
    if spec.events and spec.floor and mechanism.name == "first_price":
        # Prebid's events say which bids it accepted, which no replay of one floor can tell.
        spec = spec.replace(paid=spec.paid or "paid")
    log = read_log(
        spec,
        frame,
        personal=mechanism.personal,
        keep_bids=mechanism.needs_bids,
        may_doubt=True,
        in_units=True,
        seed=seed,
        scratch=scratch,
        schema=None if earlier is None else earlier.encoder.columns,
        time_form=None if earlier is None else earlier.time_form,
    )
    if earlier is not None:
        refuse_log_in_other_currency(earlier, log)
    if len(log) < MIN_AUCTIONS:
        source = spec.path or "The frame"
        raise InputError(f"{source} has too few auctions: {len(log)}, where training needs at least {MIN_AUCTIONS}.")
    return log


def frame_or_path(source: Frame | str | Path) -> tuple[Frame | None, str | None]:
    """Sort the first argument of a public function into a frame and a path, of which one is None."""
    if isinstance(source, str | Path):
        return None, str(source)
    return source, None


def logged_prices(auctions: EncodedLog, encoder: Encoder, mechanism: Mechanism) -> Batch:
    """`auctions.prices` as they were logged, with the price level still in them."""
    if encoder.level is None:
        return auctions.prices
    plain = encoder.replace(level=None, texts=())
    return EncodedLog(auctions.log, lambda frame: mechanism.prepare(plain.batch(frame))).prices


def provenance_of(log: Log, mechanism: Mechanism, bounds: Bounds) -> Provenance:
    """What later predictions, verdicts and exports need to know of a run on this log.

    Warns of stray times, and of lots whose value to the seller is above `max_reserve`.
    """
    sample = random_sample(log)
    if TIME in sample:
        _warn_of_stray_times(log, sample[TIME])
    capped_share = 0.0
    if VALUE in sample and bounds.max_reserve is not None:
        capped_share = len(_column_where(log, VALUE, pl.col(VALUE) > bounds.cap)) / len(log)
    if capped_share:
        warn(capped_values_warning(bounds.cap, capped_share))

    chose_auction = was_given("auction") or mechanism.name != "second_price"
    profile = LogProfile.of(log, sample)
    return Provenance(chose_auction=chose_auction, currency=log.currency, profile=profile, capped_share=capped_share)


def _warn_of_stray_times(log: Log, sampled_times: pl.Series) -> None:
    strays = _column_where(log, TIME, ~pl.col(TIME).is_between(*usual_range(sampled_times)))
    if len(strays):
        warn(
            f"Column {log.spec.time!r} has {len(strays):,} time(s) far from all the others, such as "
            f"{moment(strays[0], is_calendar(sampled_times))}. Those auctions are learnt from, but have no say in the "
            "price level. Mend their times if a clock was wrong."
        )


def _column_where(log: Log, name: str, condition: pl.Expr) -> pl.Series:
    """One column of the auctions that meet a condition. Of a streamed log, no other column is read."""
    return pl.concat([part.scan.select(name).filter(condition).collect() for part in log.parts]).to_series()
