"""Prebid.js analytics events, flattened to one row a bid."""

from typing import Any

EVENT_COLUMNS = (
    "auctionId",
    "adUnitCode",
    "timestamp",
    "domain",
    "mediaType",
    "size",
    "bidder",
    "cpm",
    "currency",
    "floor",
    "modelVersion",
    "skipped",
)
_BELOW_FLOOR = "Bid does not meet price floor"


def bid_rows(event: dict[str, Any]) -> list[dict[str, Any]] | None:
    """The rows of an `auctionEnd` event, bare or wrapped as `{eventType, args}`; None for any other event.

    An ad unit without bids gets one row with no `cpm`. Its `size` and `mediaType` come from the request,
    since those of a bid are not known when the floor is set.
    """
    auction = event.get("args", event)
    if event.get("eventType", "auctionEnd") != "auctionEnd" or ("args" not in event and "bidsReceived" not in event):
        return None
    requests = [request for bidder in auction.get("bidderRequests") or () for request in bidder.get("bids") or ()]
    units: dict[str, dict[str, Any]] = {code: {} for code in auction.get("adUnitCodes") or ()}
    for unit in (*(auction.get("adUnits") or ()), *(auction.get("noBids") or ()), *requests):
        units.setdefault(unit.get("adUnitCode") or unit["code"], {}).update(unit)
    floored = [bid for bid in auction.get("bidsRejected") or () if bid.get("rejectionReason") == _BELOW_FLOOR]
    bids = [*(auction.get("bidsReceived") or ()), *floored]
    for bid in bids:
        units.setdefault(bid["adUnitCode"], {})
    return [
        {
            "auctionId": auction["auctionId"],
            "adUnitCode": code,
            "timestamp": auction.get("timestamp"),
            **_context(unit),
            "bidder": bid.get("bidderCode") or bid.get("bidder"),
            "cpm": bid.get("cpm"),
            "currency": bid.get("currency"),
            "floor": (bid.get("floorData") or {}).get("floorValue"),
        }
        for code, unit in units.items()
        for bid in [bid for bid in bids if bid["adUnitCode"] == code] or [{}]
    ]


def _context(unit: dict[str, Any]) -> dict[str, Any]:
    media = unit.get("mediaTypes") or {}
    sizes = (media.get("banner") or {}).get("sizes") or (media.get("video") or {}).get("playerSize") or []
    sizes = [sizes] if sizes and not isinstance(sizes[0], list) else sizes
    floors = unit.get("floorData") or {}
    return {
        "domain": ((unit.get("ortb2") or {}).get("site") or {}).get("domain"),
        # Prebid looks a floor up under the wildcard when a unit has several types or sizes.
        "mediaType": next(iter(media)) if len(media) == 1 else None,
        "size": "x".join(map(str, sizes[0])) if len(sizes) == 1 else None,
        "modelVersion": floors.get("modelVersion"),
        "skipped": floors.get("skipped"),
    }
