// Reads {floors, auctions, url, config, declared, adjust} on stdin. An auction is {adUnitCode, size, bids}, and may
// have sizes, video and data; a bid is a CPM, or {cpm, size, currency, dealId, mediaType}, or {value, shading} for a
// bidder who meets the floor if the value allows. Prints the floor that Prebid.js signalled in each auction, and the
// auctionEnd events. Nothing reaches the network.
const fs = require("fs");
const path = require("path");
const { JSDOM, VirtualConsole } = require("jsdom");

const chunks = path.join(__dirname, "node_modules", "prebid.js", "dist", "chunks");

function loadPrebid(url = "https://example.com/") {
  const { window } = new JSDOM("<!doctype html><body></body>", {
    url,
    runScripts: "outside-only",
    virtualConsole: new VirtualConsole(),
  });
  const refuse = () => {
    console.error("Prebid.js tried to use the network");
    process.exit(1);
  };
  Object.assign(window, { fetch: refuse, XMLHttpRequest: refuse });
  window.navigator.sendBeacon = refuse;
  const needs = JSON.parse(fs.readFileSync(path.join(chunks, "dependencies.json")));
  const modules = ["prebid-core.js", "priceFloors.js"];
  for (const file of new Set([...modules.flatMap((name) => needs[name] || []), ...modules])) {
    window.eval(fs.readFileSync(path.join(chunks, file), "utf8"));
  }
  window.pbjs.processQueue();
  return window;
}

async function main() {
  const input = JSON.parse(fs.readFileSync(0, "utf8"));
  const window = loadPrebid(input.url);
  const { pbjs } = window;
  const own = (value) => window.JSON.parse(JSON.stringify(value));
  const signalled = [];
  const events = [];
  const pixels = (size) => size.toLowerCase().split("x").map(Number);
  let auction;

  for (const code of ["first", "second"]) {
    const callBids = ({ bids: [request] }, addBid, done) => {
      const told = request.getFloor?.(own(auction.sizes || auction.video ? {} : { mediaType: "banner", size: pixels(auction.size) }));
      if (code === "first") signalled.push({ floor: told?.floor ?? null, modelVersion: request.floorData?.modelVersion });
      const given = auction.bids?.[code];
      const { value, shading, size = auction.size, ...offer } = typeof given === "object" ? given : { cpm: given };
      if (value >= (told?.floor ?? 0)) offer.cpm = Math.max(value * shading, told?.floor ?? 0);
      if (offer.cpm) {
        const { adUnitCode, adUnitId, auctionId, transactionId, bidId: requestId } = request;
        const [width, height] = pixels(size);
        const bid = own({
          adUnitCode, adUnitId, auctionId, transactionId, requestId, width, height, adId: requestId, bidder: code,
          bidderCode: code, currency: "USD", mediaType: "banner", ad: "ad", ttl: 60, netRevenue: true, ...offer,
        });
        addBid(adUnitCode, Object.assign(bid, { getSize: () => size }));
      }
      done();
    };
    pbjs.registerBidAdapter(() => ({ getSpec: () => ({ code }), callBids }), code);
  }
  pbjs.onEvent("auctionEnd", (args) => events.push({ eventType: "auctionEnd", args: JSON.parse(JSON.stringify(args)) }));
  if (input.adjust) pbjs.bidderSettings = { standard: { bidCpmAdjustment: (cpm) => cpm * input.adjust } };
  const floors = own({ data: input.floors ?? undefined, additionalSchemaFields: {}, ...input.config });
  for (const name of input.declared ?? []) floors.additionalSchemaFields[name] = () => auction.data[name];
  pbjs.setConfig(Object.assign(own({ userSync: { syncEnabled: false } }), { floors }));
  // Prebid draws its model groups and skips from this.
  let state = (input.seed ?? 1) * 7919;
  window.Math.random = () => (state = (state * 48271) % 2147483647) / 2147483647;

  for (auction of input.auctions) {
    const mediaTypes = { banner: { sizes: (auction.sizes ?? [auction.size]).map(pixels) } };
    if (auction.video) mediaTypes.video = { context: "outstream", playerSize: [[640, 480]] };
    const ortb2Imp = { ext: { data: input.silent ? {} : auction.data } };
    const unit = { code: auction.adUnitCode, mediaTypes, ortb2Imp, bids: [{ bidder: "first" }, { bidder: "second" }] };
    await new Promise((resolve) => pbjs.requestBids({ adUnits: own([unit]), bidsBackHandler: resolve }));
    pbjs.clearAllAuctions();
  }
  process.stdout.write(JSON.stringify({ signalled, events }), () => process.exit(0));
}

main();
