"""Prebid.js analytics events, flattened to one row a bid, with the floor that each auction had."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

import polars as pl

from reserve_torch.data.io.chunk import BadRows, Chunk, Request, check_header, fold
from reserve_torch.data.io.files import find_files
from reserve_torch.data.io.prebid_floors import by_version
from reserve_torch.data.spec import DataSpec
from reserve_torch.errors import InputError, suggest
from reserve_torch.messages import note, warn

Row = dict[str, Any]
FIELDS = ("adUnitCode", "domain", "gptSlot", "mediaType", "size")
"""What is known of a request before its floor is set."""
OF_BID = {"size": "bidSize", "mediaType": "bidMediaType"}
"""Prebid.js enforces a floor by the bid's own size and media type, whatever it told the bidder."""
SERVER_PATHS: dict[str, list[tuple[str, ...]]] = {
    "country": [("ortb2", "device", "geo", "country")],
    "deviceType": [],
    "channel": [("ortb2", "ext", "prebid", "channel", "name")],
    "bundle": [("ortb2", "app", "bundle")],
    "siteDomain": [("ortb2", kind, "domain") for kind in ("site", "app")],
    "pubDomain": [("ortb2", kind, "publisher", "domain") for kind in ("site", "app")],
}
"""Where a request has the fields that Prebid Server knows."""
_TEXT = (
    "auctionId",
    *FIELDS,
    "bidder",
    *OF_BID.values(),
    "dealId",
    "currency",
    "floorCurrency",
    "floorSource",
    "modelVersion",
    "skippedReason",
)
_NUMBERS = ("timestamp", "cpm", "paid", "exempt", "floor")
_SCHEMA = dict.fromkeys(_TEXT, pl.String) | dict.fromkeys(_NUMBERS, pl.Float64) | {"skipped": pl.Boolean}
_BELOW_FLOOR = "Bid does not meet price floor"
_CHUNK_ROWS = 100_000


def read_events(
    source: str, unit: str, events: Iterable[tuple[int, Row]], request: Request, spec: DataSpec, bad: BadRows
) -> Iterator[Chunk]:
    own = set(map(fold, _SCHEMA))
    declared = [name for name in request.names if fold(name) not in own and name not in spec.roles()]
    check_header(source, [*_SCHEMA, *declared], request)
    reader = _EventReader(spec, declared)
    rows: list[Row] = []
    places: list[int] = []
    for place, event in events:
        auction = event.get("args", event)
        if event.get("eventType", "auctionEnd") != "auctionEnd" or not {"args", "bidsReceived"} & event.keys():
            note("Only auctionEnd events were read: they repeat the bids of the other Prebid events.")
            continue
        try:
            rows += reader.rows(auction, event.get("labels") or {})
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            bad.report(f"{source}, {unit} {place}", "the auctionEnd event is malformed", f" ({error!r})")
        places += [place] * (len(rows) - len(places))
        if len(rows) >= _CHUNK_ROWS:
            yield Chunk(reader.frame(rows), source, pl.Series(places), unit, "events")
            rows, places = [], []
    if rows:
        yield Chunk(reader.frame(rows), source, pl.Series(places), unit, "events")
    for name in set(declared) - reader.found if reader.has_read else ():
        if name not in SERVER_PATHS:
            raise InputError(
                f"{source} has no column {name!r}, nor has any event a field so named. {suggest(name, _SCHEMA)}"
            )
        warn(f"No event of {source} says its {name}, so that field is empty.")
    if reader.mismatched and spec.floor:
        version, count = reader.mismatched.most_common(1)[0]
        warn(
            f"{count:,} auction(s) of the modelVersion {version!r} logged another floor than its file gives. The "
            "logged floor is used there, but auctions without a bid may be wrong: check data.floors_file."
        )


class _EventReader:
    """Remembers what earlier events showed of the page: its floors, exchange rates and treatment of deals."""

    def __init__(self, spec: DataSpec, declared: Sequence[str]) -> None:
        self.declared, self.has_read = declared, False
        self.found: set[str] = set()
        self.only_on_bids: set[str] = set()
        self.served = by_version(path for pattern in spec.floors_file or () for path in find_files(pattern))
        self.logged: dict[tuple[Any, ...], tuple[float, str | None]] = {}
        self.rates: dict[tuple[str, str], float] = {}
        self.floors_deals = False
        self.mismatched: Counter[str] = Counter()

    def rows(self, auction: Row, labels: Row) -> list[Row]:
        """An ad unit without bids gets one row with no `cpm`."""
        bidders = auction.get("bidderRequests") or ()
        requests = [request for bidder in bidders for request in bidder.get("bids") or ()]
        units: dict[str, Row] = {code: {} for code in auction.get("adUnitCodes") or ()}
        for unit in (*(auction.get("adUnits") or ()), *(auction.get("noBids") or ()), *requests):
            units.setdefault(unit.get("adUnitCode") or unit["code"], {}).update(unit)
        floored = [bid for bid in auction.get("bidsRejected") or () if bid.get("rejectionReason") == _BELOW_FLOOR]
        bids: dict[str, list[Row]] = {code: [] for code in units}
        for is_accepted, group in ((True, auction.get("bidsReceived") or ()), (False, floored)):
            for bid in group:
                bids.setdefault(bid["adUnitCode"], []).append(self._bid(bid, is_accepted))
        page, rows = next((_dig(bidder, "refererInfo", "topmostLocation") for bidder in bidders), None), []
        for code, own in bids.items():
            unit = units.get(code, {})
            shared = {"auctionId": auction["auctionId"], "timestamp": _number(auction.get("timestamp"))}
            shared |= _context(code, unit, page)
            shared |= {name: self._declared(name, unit, labels, own) for name in self.declared}
            self.has_read = True
            shared |= self._floor(unit, shared, own)
            shared["paid"] = max((bid["cpm"] or 0.0 for bid in own if bid["isAccepted"]), default=0.0)
            for bid in own:
                # A unit of several sizes holds each bid to its own floor, which may be under the one it was told.
                is_under = bid["isAccepted"] and bid["enforced"] < (shared["floor"] or 0) * (1 - 1e-9)
                bid["exempt"] = bid["cpm"] if bid["isDeal"] or is_under else 0.0
            rows += [shared | bid for bid in own or [{}]]
        return rows

    def frame(self, rows: list[Row]) -> pl.DataFrame:
        """An auction without a bid logs no floor. Failing a file, it takes that of its like that had a bid."""
        for row in rows:
            if row.get("cpm") is None and any(row[name] is None for name in self.only_on_bids):
                raise InputError(
                    f"The events give {', '.join(sorted(self.only_on_bids))} only on their bids, so an auction without "
                    "one cannot be placed in its segment. Have the page put it in ortb2Imp.ext.data too."
                )
            if row["floorSource"] == "unknown" and (known := self.logged.get(_likeness(row))):
                row["floor"], row["floorCurrency"], row["floorSource"] = *known, "inferred"
        columns = [
            pl.Series(name, [row.get(name) for row in rows], kind, strict=False)
            for name, kind in (_SCHEMA | dict.fromkeys(self.declared, pl.String)).items()
        ]
        return pl.DataFrame(columns).with_columns(pl.col("timestamp").cast(pl.Int64, strict=False))

    def _declared(self, name: str, unit: Row, labels: Row, bids: list[Row]) -> str | None:
        """A field of Prebid Server's, or one that the page gave in `additionalSchemaFields`."""
        paths = [("ortb2Imp", "ext", "data", name), ("ortb2", "site", "ext", "data", name), *SERVER_PATHS.get(name, ())]
        stated = [labels.get(name), *(_dig(unit, *path) for path in paths)]
        if name == "deviceType":
            stated.append(_device_type(_dig(unit, "ortb2", "device", "ua")))
        value = next((value for value in stated if value is not None), None)
        matched = next((bid["matched"][name] for bid in bids if bid["matched"].get(name)), "*")
        if value is None and matched != "*":
            value = matched
            self.only_on_bids.add(name)
        if value is None or (not bids and name in self.only_on_bids):
            return None
        self.found.add(name)
        return str(value).lower() if isinstance(value, bool) else str(value)

    def _bid(self, bid: Row, is_accepted: bool) -> Row:
        """An accepted bid's `cpm` is after the publisher's adjustment, and a rejected one's before it."""
        floors, cpm, currency = bid.get("floorData") or {}, _number(bid.get("cpm")), bid.get("currency")
        adjusted = _number(floors.get("cpmAfterAdjustments"))
        if adjusted and cpm:
            # The adjusted bid is in the floor's currency.
            pair = (floors.get("floorCurrency") or "USD").upper(), (currency or "USD").upper()
            if is_accepted:
                self.rates[pair] = cpm / adjusted
            elif pair[0] == pair[1]:
                cpm = adjusted
            elif pair[0] == bid.get("originalCurrency") and (original := _number(bid.get("originalCpm"))):
                cpm *= adjusted / original
            else:
                cpm = adjusted * self.rates.get(pair, cpm / adjusted)
        self.floors_deals = (floors.get("enforcements") or {}).get("floorDeals", self.floors_deals)
        return {
            "bidder": bid.get("bidderCode") or bid.get("bidder"),
            "cpm": cpm,
            "currency": currency,
            "bidSize": f"{bid['width']}x{bid['height']}" if bid.get("width") and bid.get("height") else None,
            "bidMediaType": bid.get("mediaType") or "banner",
            "dealId": bid.get("dealId"),
            "isAccepted": is_accepted,
            "matched": floors.get("matchedFields") or {},
            "isDeal": is_accepted and bool(bid.get("dealId")) and not self.floors_deals,
            "enforced": adjusted or float("inf"),
            "heldTo": (_number(floors.get("floorValue")) or 0.0, floors.get("floorCurrency")),
        }

    def _floor(self, unit: Row, context: Row, bids: list[Row]) -> Row:
        data, floor, currency, source = unit.get("floorData") or {}, None, None, "none"
        is_floored = bool(data) and not data.get("skipped")
        group = self.served.get(context["modelVersion"]) if is_floored else None
        if group is not None and set(group.fields) <= {*FIELDS, *self.declared}:
            least = _dig(unit, "ortb2Imp", "ext", "prebid", "floors", "floorMin") or data.get("floorMin")
            floor, currency, source = group.floor(context), group.currency, "file"
            floor = max(floor, _number(least) or 0.0)
        is_single = all(context[name] for name in OF_BID)
        if bids and (source != "file" or is_single):
            logged, named = max((bid["heldTo"] for bid in bids), key=lambda held: held[0])
            if floor is not None and named and abs(logged - floor) > 1e-6 * floor:
                self.mismatched[context["modelVersion"]] += 1
            # Without Prebid's currency module, a bid in another currency is not floored, and logs no floor.
            if named or floor is None:
                floor, currency, source = logged, named, "bid" if named else "none"
            if is_floored:
                self.logged[_likeness(context)] = floor, currency
        elif is_floored and floor is None:
            source = "unknown"
        return {"floor": floor, "floorCurrency": currency, "floorSource": source}


def _context(code: str, unit: Row, page: str | None) -> Row:
    media, floors = unit.get("mediaTypes") or {}, unit.get("floorData") or {}
    sizes = _dig(media, "banner", "sizes") or _dig(media, "video", "playerSize") or []
    sizes = [sizes] if sizes and not isinstance(sizes[0], list) else sizes
    server, host = _dig(unit, "ortb2Imp", "ext", "data", "adserver") or {}, None
    with suppress(ValueError):
        # The floors module keeps the `www.` that `site.domain` drops.
        host = urlsplit(page or _dig(unit, "ortb2", "site", "page") or "").hostname
    return {
        "adUnitCode": code,
        "domain": host or _dig(unit, "ortb2", "site", "domain"),
        "gptSlot": server.get("adslot") if server.get("name") == "gam" else None,
        # A unit with several types or sizes is told the wildcard's floor.
        "mediaType": next(iter(media)) if len(media) == 1 else None,
        "size": "x".join(map(str, sizes[0])) if len(sizes) == 1 and len(media) == 1 else None,
        "modelVersion": floors.get("modelVersion"),
        "skipped": floors.get("skipped"),
        "skippedReason": floors.get("skippedReason") or ("not_found" if floors.get("location") == "noData" else None),
    }


def _device_type(agent: str | None) -> str | None:
    kinds = {"phone": "phone|android.*mobile|mobile.*android", "tablet": "tablet|ipad|android|touch", "desktop": ""}
    return next(kind for kind, marks in kinds.items() if re.search(marks, agent.lower())) if agent else None


def _likeness(row: Row) -> tuple[Any, ...]:
    return row["modelVersion"], *(row[name] for name in FIELDS)


def _number(value: Any) -> float | None:
    return None if value in (None, "") else float(value)


def _dig(value: Any, *keys: str) -> Any:
    for key in keys:
        value = (value or {}).get(key)
    return value
