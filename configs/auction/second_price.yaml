# One reserve an auction. The winner pays the larger of it and the second bid.
name: second_price
