# A reserve for each bidder. The item goes unsold if the top bidder is below theirs.
name: lazy
