"""The sizes past which input is refused or cut short, before it can exhaust memory.

docs/reference/limits.md lists them.
"""

COLUMNS = 10_000
"""The columns of a log."""

LINE_BYTES = 16 * 2**20
"""One line of a text file."""

JSON_DEPTH = 64
"""How deeply JSON may be nested."""

DOCUMENT_BYTES = 512 * 2**20
"""A workbook (unzipped) or a JSON file that is not one object a line: neither can be streamed."""

SHEET_CELLS = 30_000_000
"""The rows of a workbook's sheet times its columns, up to the furthest cell that holds anything."""

LEVELS = 1_000_000
"""Levels of one label column that recur in the training rows."""

BIDS_PER_AUCTION = 10_000

KERNEL_SIZE = 8_192
"""The landmarks of a kernel model."""

LAYER_WIDTH = 8_192
"""The units in one layer of a network."""

PRICE = 1e30
"""Above this, sums of squared prices would overflow."""

TEXT_WORDS = 256
"""The words of one cell of free text. The rest is not read."""

TEXT_TERMS = 30_000
"""The commonest words of a text column that get a weight, and as many pairs."""
