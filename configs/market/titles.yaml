# Lots whose price is in the words of their titles.
name: titles
auctions: 8000  # the length of the log
