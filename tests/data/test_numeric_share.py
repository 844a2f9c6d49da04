"""Plain numbers take a short cut, which must agree with the long way."""

import polars as pl
from hypothesis import given
from hypothesis import strategies as st

from reserve_torch.data.io.numbers import numeric_share


@given(st.lists(st.none() | st.from_regex(r"-?[0-9]{1,18}(\.[0-9]{1,4})?", fullmatch=True), max_size=5))
def test_padding_does_not_change_the_share(cells):
    plain = pl.Series(cells, dtype=pl.String)
    assert numeric_share(plain) == numeric_share(plain + " ")
