# Prebid.js auctionEnd events, with the bids that a floor rejected. A sale is one auction id and ad unit.
defaults: [default, _self_]

events: prebid
auction_id: [auctionId, adUnitCode]
bid: cpm
bidder: bidder
time: timestamp
features: [adUnitCode, domain, mediaType, size]
categorical: [adUnitCode, domain, mediaType, size]
