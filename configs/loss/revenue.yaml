# Exact revenue, whose gradient never sees the cliff.
name: revenue
