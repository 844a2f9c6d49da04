defaults: [bidders, _self_]
