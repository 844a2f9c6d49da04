"""From bytes to cells: compression, encodings, CSV, JSON, workbooks, numbers, times and Prebid events."""
