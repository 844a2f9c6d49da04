# @package _global_
# Table 1 of Mohri and Muñoz Medina, beside our gradient-trained models. Change it with study.KEY=VALUE.
study:
  name: mohri
  sigmas: [0.5, 1.0, 1.5, 2.0]
  methods: [ridge, convex, dc, linear, kernel, mlp]
  seeds: 3
  auctions: 8000
  dimensions: 200
