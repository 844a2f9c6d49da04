# Raw iPinYou impression logs of 24 columns. The paying price is taken as a posted-price top bid.
defaults: [default, _self_]

delimiter: tab
names: [bid_id, time, log_type, user_id, user_agent, ip, region, city, exchange, domain, url, anonymous_url,
  slot, width, height, visibility, format, floor, creative, dsp_bid, price, landing_page, advertiser, user_tags]
top_bid: price
time: time
features: [region, exchange, domain, slot, width, height, visibility, format]
categorical: [region, exchange, domain, slot, width, height, visibility, format]
