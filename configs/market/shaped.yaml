# Posted prices that depend on a few of many numbers.
name: shaped
auctions: 20000  # the length of the log
shape: sharp  # sharp (thresholds, an exclusive-or and stripes) or steep
