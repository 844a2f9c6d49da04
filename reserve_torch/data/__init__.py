"""From files to one checked auction table, to encoded tensors, to batches."""
