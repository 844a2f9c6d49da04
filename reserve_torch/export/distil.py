"""From a policy and a log to a rule table, and to what that table earns as served.

A rule may look only at a few *fields* of a request.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import torch

from reserve_torch._core.messages import note
from reserve_torch.data.io.prebid.fields import OF_BID
from reserve_torch.data.log import Log, Part
from reserve_torch.data.schema import BID, ORDER, SECOND, TIME, TOP, VALUE, as_labels
from reserve_torch.errors import InputError
from reserve_torch.evaluation.scorer import Scorer
from reserve_torch.export.absent_labels import with_absent_labels
from reserve_torch.export.cells import LAST_FOLD, PRICE_POINTS, Cells, folds_of, predicted_source, replayed_source
from reserve_torch.export.choice import Chooser
from reserve_torch.export.rules import RuleTable
from reserve_torch.features.batch import Requests
from reserve_torch.features.censoring import hides_bids
from reserve_torch.features.columns.stray_times import is_usual
from reserve_torch.features.encoder import feature_rows
from reserve_torch.features.loader import capacity
from reserve_torch.policy import Policy
from reserve_torch.report import wording

MAX_FIELDS = 6

_FITTED_AUCTIONS = 500_000
_MOST_SEARCHED_ENTRIES = 2**29
"""Of cells times prices times the patterns of wildcards."""
_STANDARD_ERRORS_IN_AN_INTERVAL = 4
_TINY = 1e-12
_ROUNDING = 1e-3
"""A rule that is under a value by a smaller share than this was only rounded down."""


class Distilled(NamedTuple):
    served: RuleTable
    without_last_fold: RuleTable
    """Made in the same way, but without the last fifth of the log, which can therefore score it."""


@dataclass(frozen=True)
class Distiller:
    """Fits rule tables that stand in for a policy, and scores them.

    Args:
        scorer: That of the policy.
        columns: The log's column for each field.
        max_rules: The most rules in a table.
        fold_case: Whether the server compares labels without regard to case.
        servable: What the format's rounding makes of prices.
    """

    scorer: Scorer
    columns: Sequence[str]
    max_rules: int
    fold_case: bool = False
    servable: Callable[[np.ndarray], np.ndarray] = lambda prices: prices

    @property
    def policy(self) -> Policy:
        return self.scorer.policy

    def values(self, auctions: pl.DataFrame, log: Log) -> pl.DataFrame:
        """The field values for each reserve. A missing value or a literal * is null: only a wildcard matches it."""
        rows = feature_rows(auctions, log.schema)
        fields = []
        for number, name in enumerate(self.columns):
            column = rows[name]
            if OF_BID.get(name) in log.schema.per_bid:
                # The log has each bid's own size or media type. Prebid.js holds the top bid to the rule for its own.
                of_top_bid = rows[OF_BID[name]].list.first().fill_null("").replace("", None)
                column = of_top_bid.fill_null(column)
            labels = as_labels(column).alias(str(number))
            if self.fold_case:
                labels = labels.str.to_lowercase()
            fields.append(labels.replace(["", "*"], None))
        return pl.DataFrame(fields)

    def fit(self, log: Log) -> Distilled:
        """The policy itself as a table, if the fields decide its reserves; or else the table that holds up best."""
        policy = self.policy
        auctions = log.sample(min(_FITTED_AUCTIONS, capacity(log)))
        cells = Cells.of(
            policy, self.values(auctions, log), policy.batch(auctions), folds_of(auctions), self.level_at_the_end(log)
        )
        if policy.encoder.level is not None:
            moment = wording.moment(self._end(log), policy.encoder.level.is_calendar)
            note(f"Prices move in this run, and the rules are for {moment}. Train and export again as prices move on.")

        chooser = self._chooser(cells, log)
        itself = self._policy_as_table(cells)
        if itself is not None and (policy.keeps_floors or not chooser.loses_clearly(itself)):
            note("The fields decide the model's reserves on this log, so the table is the model itself.")
            table = without_last_fold = itself
        else:
            self._refuse_unless_searchable(cells)
            recipe = chooser.choose()
            table = recipe(None)
            without_last_fold = recipe(LAST_FOLD)
        served = with_absent_labels(table, cells, self.columns, self.max_rules, self.servable, self.fold_case)
        return Distilled(served, without_last_fold)

    def level_at_the_end(self, log: Log) -> float:
        """The price level that a table from this log is for."""
        level = self.policy.encoder.level
        if level is None:
            return 1.0
        shared = level.replace(segment=None, wander=())
        return float(shared.encode(pl.DataFrame({TIME: [self._end(log)]}))[0])

    def score(self, table: RuleTable, log: Log) -> dict[str, Any]:
        """What the table earns as served."""
        if log.schema.per_bid:
            blocks = (self._enforced_by_bid(table, auctions, log) for auctions in log.frames())
            log = replace(log, parts=[Part(auctions.lazy(), len(auctions)) for auctions in blocks])
        return self.scorer.earnings(log, lambda auctions: torch.from_numpy(table.look_up(self.values(auctions, log))))

    def share_under_value(self, table: RuleTable, log: Log) -> float:
        """The share of the log's lots for which the table sets a reserve under the seller's value."""
        if self.policy.spec.seller_value is None:
            return 0.0
        under = 0
        total = 0
        for auctions in log.frames():
            values = feature_rows(auctions, log.schema)[VALUE].to_numpy()
            under += int(np.count_nonzero(table.look_up(self.values(auctions, log)) < values * (1 - _ROUNDING)))
            total += len(values)
        return under / total

    def _end(self, log: Log) -> float:
        """The last time of the training log, or of this one if that is later."""
        assert self.policy.encoder.level is not None
        trained_until = self.policy.encoder.level.end
        if not log.spec.time:
            return trained_until
        times = log.sample(_FITTED_AUCTIONS)[TIME]
        return max(trained_until, float(times.filter(is_usual(times)).to_numpy().max()))

    def _chooser(self, cells: Cells, log: Log) -> Chooser:
        model = self.policy.model.price_curves
        # Replay would take bids that a floor hid for zeros, so it is then only the last resort.
        has_hidden_bids = hides_bids(cells.auctions, has_second_bids=not self.policy.spec.is_posted_price)
        may_replay = self.scorer.replays_bids and (model is None or not has_hidden_bids)
        return Chooser(
            cells,
            predicted=predicted_source(cells),
            replayed=replayed_source(cells) if may_replay else None,
            max_rules=self.max_rules,
            servable=self.servable,
            fill_target=(self.policy.metrics.get("min_fill_rate") or 0.0) if self.scorer.replays_bids else 0.0,
            own_lead=self._own_lead(log),
        )

    def _own_lead(self, log: Log) -> float:
        """As `Chooser` takes it. It is infinite too where the run has no figure that could speak against the model."""
        metrics = self.policy.metrics
        interval = metrics.get("lift_over_constant_ci")
        # Where floors hid bids, that lift is only a lower bound.
        if not interval or "below_logged_floor" in metrics or not self.policy.provenance.has_learnt_from(log):
            return math.inf
        low, high = interval
        return float(metrics["lift_over_constant"] * _STANDARD_ERRORS_IN_AN_INTERVAL / max(high - low, _TINY))

    def _enforced_by_bid(self, table: RuleTable, auctions: pl.DataFrame, log: Log) -> pl.DataFrame:
        """The auctions without the bids that fail their own floor, where another bid clears its own."""
        lists = [BID, *log.schema.per_bid]
        numbered = auctions.with_row_index(ORDER)
        bids = numbered.explode(lists)
        each_as_an_auction = bids.with_columns(pl.concat_list(name) for name in lists)
        floors = table.look_up(self.values(each_as_an_auction, log))
        cleared = bids.filter(bids[BID].to_numpy() >= floors).group_by(ORDER, maintain_order=True).agg(lists)
        after = numbered.update(cleared, on=ORDER).drop(ORDER)

        new_top = pl.col(BID).list.first()
        new_second = pl.col(BID).list.get(1, null_on_oob=True).fill_null(0.0)
        second = pl.when(new_top < pl.col(TOP)).then(new_second).otherwise(SECOND)
        return after.with_columns(second.alias(SECOND), new_top.alias(TOP))

    def _policy_as_table(self, cells: Cells) -> RuleTable | None:
        """None unless each cell has one reserve, and few enough rules can name those that differ from the default."""
        reserve = cells.reserves_of(cells.auctions)
        of_cell = reserve.new_zeros(len(cells)).index_put((cells.cell,), reserve)
        if (of_cell[cells.cell] != reserve).any():
            return None
        layout = self.policy.encoder.layout
        unseen = Requests(torch.zeros(1, len(layout.numeric)), torch.zeros(1, len(layout.labels), dtype=torch.long))
        default = cells.reserves_of(unseen)
        special = cells.values.with_columns(price=self.servable(of_cell.numpy())).filter((of_cell != default).numpy())
        if len(special) >= self.max_rules or any(column.has_nulls() for column in special):
            return None

        rules = {row[:-1]: row[-1] for row in special.rows()}
        all_wildcards = (None,) * cells.values.width
        rules[all_wildcards] = float(self.servable(default.numpy())[0])
        return RuleTable(rules)

    def _refuse_unless_searchable(self, cells: Cells) -> None:
        if self.policy.keeps_floors:
            raise InputError(
                f"This run keeps the logged floors in {self.policy.spec.floor!r}, since no model beat them, and "
                f"{self.max_rules} rules on {list(self.columns)} cannot give those floors. Keep serving those."
            )
        if not self.scorer.replays_bids and self.policy.model.price_curves is None:
            raise InputError(
                "This policy has no revenue curves to choose rules by. Use its own features as the fields."
            )
        if len(cells) * PRICE_POINTS * 2 ** len(self.columns) > _MOST_SEARCHED_ENTRIES:
            raise InputError(
                f"The fields {list(self.columns)} have {len(cells):,} combinations, too many to search. "
                "Use fewer fields."
            )
