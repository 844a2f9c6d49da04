# prebid and table choose their rules on the log at data.path.
defaults:
  - data: default
  - base
  - _self_

run: null  # the folder that train wrote
model: null  # for a run of your own module, its class again: model._target_=package.Net
format: null  # onnx, prebid or table
fields: null  # prebid: {adUnitCode:slot,size:size}, from field to column; table: [slot,size]
max_rules: 100  # the all-wildcard rule included; 100 is Prebid Server's limit
currency: USD  # prebid: the currency of the floors; by default that of the log, if it names one
price_scale: 1.0  # prebid: multiplies the log's prices into CPM, such as 1000 for prices per impression
skip_rate: 0  # prebid: the percentage of auctions left without floors, as a control arm
out: null  # the file; by default it goes in the run folder
overwrite: false  # replace out
