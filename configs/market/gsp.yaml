defaults: [search, _self_]
