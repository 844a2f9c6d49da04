# Bids that respond to the floor. Its logs have randomised floors.
name: first_price
response: perfect  # perfect, bounded, equilibrium, none, or a mixture: {perfect:0.8,none:0.2}
values: uniform  # uniform or lognormal
path: null  # or take the values from the winning bids of this log
column: bid  # in this column
shading: 0.4  # the bid without a floor, as a share of the value
epsilon: 0.05  # bounded: the most by which a bid overshoots the floor, relative to the scale
bidders: 2  # equilibrium: how many
sigma: 0.5  # lognormal: the spread of the log
scale: 1.0  # multiplies all values
auctions: 50000  # logs: their length
segments: 3  # logs: segments, whose values differ by up to 2.8 times
arms: 12  # logs: distinct floors, or 0 for continuous ones
