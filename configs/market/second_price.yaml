defaults: [ads, _self_]
