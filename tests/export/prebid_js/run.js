// Reads {floors, auctions: [{adUnitCode, size, bids}]} on stdin. Prints the floor that Prebid.js
// signalled in each auction, and the auctionEnd events. Nothing reaches the network.
const fs = require("fs");
const path = require("path");
const { JSDOM, VirtualConsole } = require("jsdom");

const chunks = path.join(__dirname, "node_modules", "prebid.js", "dist", "chunks");

function loadPrebid() {
  const { window } = new JSDOM("<!doctype html><body></body>", {
    url: "https://example.com/",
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
  const window = loadPrebid();
  const { pbjs } = window;
  const own = (value) => window.JSON.parse(JSON.stringify(value));
  const signalled = [];
  const events = [];
  let auction, size;

  for (const code of ["first", "second"]) {
    const callBids = ({ bids: [request] }, addBid, done) => {
      if (code === "first") {
        const floor = request.getFloor?.(own({ currency: "USD", mediaType: "banner", size }));
        signalled.push({ floor: floor?.floor ?? null, modelVersion: request.floorData?.modelVersion });
      }
      const cpm = auction.bids?.[code];
      if (cpm) {
        const { adUnitCode, adUnitId, auctionId, transactionId, bidId: requestId } = request;
        const [width, height] = size;
        const bid = own({
          adUnitCode, adUnitId, auctionId, transactionId, requestId, cpm, width, height, adId: requestId,
          bidder: code, bidderCode: code, currency: "USD", mediaType: "banner", ad: "ad", ttl: 60, netRevenue: true,
        });
        addBid(adUnitCode, Object.assign(bid, { getSize: () => auction.size }));
      }
      done();
    };
    pbjs.registerBidAdapter(() => ({ getSpec: () => ({ code }), callBids }), code);
  }
  pbjs.onEvent("auctionEnd", (args) => events.push({ eventType: "auctionEnd", args: JSON.parse(JSON.stringify(args)) }));
  pbjs.setConfig(own({ userSync: { syncEnabled: false }, floors: { data: input.floors } }));

  for (auction of input.auctions) {
    size = auction.size.toLowerCase().split("x").map(Number);
    const unit = { code: auction.adUnitCode, mediaTypes: { banner: { sizes: [size] } }, bids: [{ bidder: "first" }, { bidder: "second" }] };
    await new Promise((resolve) => pbjs.requestBids({ adUnits: own([unit]), bidsBackHandler: resolve }));
  }
  process.stdout.write(JSON.stringify({ signalled, events }), () => process.exit(0));
}

main();
