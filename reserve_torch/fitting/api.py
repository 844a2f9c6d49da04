"""`reserve_torch.fit`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from reserve_torch._core.keys import checks_keys, flatten, given_keys, user_keys, was_given
from reserve_torch._core.messages import collect_notes
from reserve_torch._core.options import Choice
from reserve_torch._core.python_names import speaks_python
from reserve_torch.data.io.sources import Frame
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError, suggest
from reserve_torch.fitting.checks import check_settings
from reserve_torch.fitting.earlier import as_policy, settings_after
from reserve_torch.fitting.run import context_for, read_for, train
from reserve_torch.fitting.settings import RunKeys, parse_settings
from reserve_torch.methods.settings import Settings
from reserve_torch.policy import Policy
from reserve_torch.training.split import frame_or_path
from reserve_torch.training.trainer import join_processes


@speaks_python
@checks_keys
def fit(
    frame: Frame | str | Path,
    *,
    model: Any = "auto",
    loss: Any = "smoothed",
    solver: Choice = "gradient",
    auction: Choice = "second_price",
    trainer: Mapping[str, Any] | None = None,
    min_reserve: float = 0.0,
    max_reserve: float | None = None,
    min_fill_rate: float | None = None,
    seed: int = 0,
    init: Policy | str | Path | None = None,
    top_bid: str | None = None,
    second_bid: str | None = None,
    auction_id: str | Sequence[str] | None = None,
    bid: str | None = None,
    bidder: str | None = None,
    bids: str | Sequence[str] | None = None,
    total: str | None = None,
    quality: str | None = None,
    features: Sequence[str] | None = None,
    categorical: Sequence[str] = (),
    text: Sequence[str] = (),
    time: str | None = None,
    weight: str | None = None,
    floor: str | None = None,
    paid: str | None = None,
    propensity: str | None = None,
    seller_value: float | str | None = None,
    sold: str | Mapping[str, Any] | None = None,
    unsold: str | Sequence[str] | None = None,
    known: Sequence[str] = (),
    rule: str | None = None,
    group: str | None = None,
    split_by: str | Sequence[str] | None = None,
    test: float = 0.0,
    validation: float = 0.2,
    on_bad_rows: Literal["error", "skip"] = "error",
    keep: Mapping[str, Sequence[str]] | None = None,
    stream: bool | None = None,
    events: str | None = None,
    floors_file: str | Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    member: str | None = None,
    records: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    phrases: bool = False,
    day_first: bool | None = None,
    date_format: str | None = None,
    currency: str | None = None,
    rates: Mapping[str, float] | None = None,
) -> Policy:
    """Learn a policy from a log. The arguments are the keys of `reserve-torch train`, the `data.*` ones unprefixed.

    Args:
        frame: A pandas or Polars frame, a dict of columns, a list of records, or a path.
        model: A name, or a dict such as `{"name": "mlp", "lr": 0.01}`. Or your own `nn.Module`: a class of (layout)
            or an instance, which is copied. It maps shapes (rows, D) and (rows, L) to a score of shape (rows,).
        loss: A name or a dict; or any module or function of (reserve, top, second), all of shape (rows,).
        solver: "gradient", "dc" or "online", or a dict.
        auction: "second_price", "first_price", "lazy", "eager" or "gsp", or a dict.
        trainer: The `trainer.*` keys, and any other argument of Lightning's `Trainer`.
        min_reserve: No reserve goes below this.
        max_reserve: Nor above this.
        min_fill_rate: Give up revenue to sell at least this share.
        seed: The same seed gives the same result.
        init: An earlier run to go on from, as a `Policy` or its folder. Its columns, settings and chosen model are
            kept, new labels and the new price level are taken in, and the metrics compare the two policies.
        top_bid: One row an auction: the highest bid.
        second_bid: The second highest; without it, 0, which is a posted price.
        auction_id: One row a bid: the column, or [columns], that names the auction.
        bid: One row a bid: the bid.
        bidder: One row a bid: who bid; a bidder's highest bid counts once.
        bids: One row an auction: all its bids, as a list in one cell, a field such as "bids.amount", or a
            column for each bidder.
        total: One row for many auctions: their revenue, summed over `weight` of them.
        quality: With auction=gsp: each bid's quality score.
        features: The columns known before the auction; by default, all the others.
        categorical: Those of them that are labels even if they look like numbers.
        text: Columns of free text, such as titles, whose words are features.
        time: Orders the split, and gives the price level, the hour and the weekday.
        weight: How many auctions a row stands for.
        floor: The reserve in force when the row was logged; bids under it are unknown.
        paid: What the seller really got; it is the logged revenue.
        propensity: With auction=first_price: the chance with which the logged floor was drawn.
        seller_value: A column or a number: what an unsold lot is worth to its seller.
        sold: A column that says whether the lot sold, or a dict of it and the value that means sold.
        unsold: The words that stand in place of the price where a lot did not sell, such as "Not sold".
        known: Features that are known before the auction, though they look like outcomes.
        rule: "first_price" or "second_price": the auction that the log's source is known to run.
        group: With solver=online: one model for each value, such as the publisher.
        split_by: The column, or columns, of a user, item or seller whose rows are alike. They stay on one side of
            every split, and count as one in the interval. By default copied rows do; with `[]`, no rows do.
        test: The share held out to score the model. With 0, the default here, the figures are validation figures,
            and the verdict is never "gain". The command line holds out 0.2.
        validation: The share of the rest on which models are chosen.
        on_bad_rows: "error", or "skip" to go on and count them.
        keep: Use only rows with these values: `{"status": ["won", "lost"]}`.
        stream: True or False to force or forbid working from disk; by default it goes by size.
        events: "prebid", if the JSON holds Prebid.js analytics events.
        floors_file: The Prebid floors files that were being served, to look floors up by modelVersion.
        names: The column names, for files without a header.
        member: The table to read, where an archive holds several.
        records: The key of the list of records, where a JSON file holds several.
        sheet: The xlsx sheet, where several have the columns.
        encoding: Such as cp1251; UTF-8 and UTF-16 are detected.
        delimiter: "comma", "semicolon", "tab", "pipe", "caret" or any character; detected by default.
        decimal: "point" or "comma", where 1,234 is ambiguous.
        phrases: Take each price out of a phrase, such as "Sold for $23,550".
        day_first: True or False, where 03/04/2026 is ambiguous.
        date_format: A strftime pattern for an unusual time, or "excel" or "excel1904" for a sheet's day numbers.
        currency: The column of currency codes, if neither its name nor its values show which it is.
        rates: The worth of each currency, where they are mixed: `{"USD": 1, "EUR": 1.08}`.

    Returns:
        A `Policy`, which predicts and saves. Its `metrics` hold the verdict and the figures behind it.

    >>> log = {"slot": ["home", "video"] * 100, "bid": [1.0, 4.0] * 100}
    >>> fit(log, top_bid="bid", features=["slot"], model="segments").predict({"slot": ["video", "home"]})
    array([4., 1.])
    """
    table, path = frame_or_path(frame)
    data_keys = {
        "path": path,
        "top_bid": top_bid,
        "second_bid": second_bid,
        "auction_id": auction_id,
        "bid": bid,
        "bidder": bidder,
        "bids": bids,
        "total": total,
        "quality": quality,
        "features": features,
        "categorical": categorical,
        "text": text,
        "time": time,
        "weight": weight,
        "floor": floor,
        "paid": paid,
        "propensity": propensity,
        "seller_value": seller_value,
        "sold": sold,
        "unsold": unsold,
        "known": known,
        "rule": rule,
        "group": group,
        "split_by": split_by,
        "test": test,
        "validation": validation,
        "on_bad_rows": on_bad_rows,
        "keep": keep,
        "stream": stream,
        "events": events,
        "floors_file": floors_file,
        "names": names,
        "member": member,
        "records": records,
        "sheet": sheet,
        "encoding": encoding,
        "delimiter": delimiter,
        "decimal": decimal,
        "phrases": phrases,
        "day_first": day_first,
        "date_format": date_format,
        "currency": currency,
        "rates": rates,
    }
    run_keys = {
        "model": model,
        "loss": loss,
        "solver": solver,
        "auction": auction,
        "trainer": trainer,
        "min_reserve": min_reserve,
        "max_reserve": max_reserve,
        "min_fill_rate": min_fill_rate,
        "seed": seed,
    }
    # Warnings name the keys as the command line does.
    dotted_keys = [f"data.{key}" if key in data_keys else key for key in given_keys()]
    with collect_notes(), user_keys(dotted_keys):
        earlier = None if init is None else as_policy(init, "init").on_host()
        settings = settings_of_call(run_keys, data_keys, earlier)
        check_settings(settings)
        join_processes(settings.trainer, may_launch=False)
        log = read_for(settings, table, earlier=earlier)
        return train(log, settings, context_for(log, settings), earlier).policy


def settings_of_call(run_keys: Mapping[str, Any], data_keys: Mapping[str, Any], earlier: Policy | None) -> Settings:
    """Check the arguments of `fit`. Those that the user did not give are an `earlier` run's, if there is one."""
    run_keys = {key: value for key, value in run_keys.items() if value is not None}
    if earlier is None:
        return parse_settings(run_keys, DataSpec.parse(data_keys))
    return settings_after(
        earlier,
        {key: value for key, value in run_keys.items() if was_given(key)},
        {key: value for key, value in data_keys.items() if key == "path" or was_given(f"data.{key}")},
    )


def split_arguments(keys: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """Sort some arguments of `fit` into those of the run and those of the log, and list them as dotted keys."""
    data_names = [name for name in DataSpec.model_fields if name != "path"]
    for key in keys:
        if key not in RunKeys.model_fields and key not in data_names:
            raise InputError(f"Unknown key {key}. {suggest(key, [*RunKeys.model_fields, *data_names])}")
    given = {key: value for key, value in keys.items() if value is not None}
    run_keys = {key: value for key, value in given.items() if key not in data_names}
    data_keys = {key: value for key, value in given.items() if key in data_names}
    return run_keys, data_keys, [*run_keys, *flatten(run_keys), *(f"data.{key}" for key in data_keys)]
