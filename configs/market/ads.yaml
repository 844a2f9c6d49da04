# Display ads, with slots, devices, hours, unlike bidders and heavy tails.
name: ads
auctions: 50000  # the length of the log
slots: 200  # ad slots, a few of them popular
floor: 0.0  # above 0, random floors of up to this price hide the bids under them
