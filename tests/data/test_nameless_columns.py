"""Columns without a name of their own, in a log whose features are not listed."""

import pytest
import xlsxwriter

import reserve_torch as rt


@pytest.mark.parametrize(
    ("header", "ending", "features"),
    [
        ("slot,bid,", "", ("slot",)),
        ("slot,bid,", "late", ("slot",)),
    ],
)
def test_the_log_is_read(tmp_path, header, ending, features):
    rows = [f"{slot},{bid},{ending}" for slot, bid in [("home", 4), ("news", 1.5)] * 50]
    (tmp_path / "log.csv").write_text("\n".join([header, *rows]))
    policy = rt.fit(tmp_path / "log.csv", top_bid="bid", model="segments")
    assert policy.features == features
    requests = dict.fromkeys(features, [ending] * 2) | {"slot": ["home", "news"]}
    assert policy.predict(requests).tolist() == [4, 1.5]


def workbook(path, stray_cell):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for row, cells in enumerate([["slot", "bid"], *[["home", 4], ["news", 1.5]] * 50]):
            sheet.write_row(row, 0, cells)
        sheet.write(stray_cell, "checked")
        sheet.write_blank("ZZ900000", None, book.add_format({"bold": True}))
    return path


@pytest.mark.parametrize("cell", ["C2", "H3", "H150"])
def test_a_note_beside_a_sheets_table_is_no_feature_and_no_row(tmp_path, cell):
    assert rt.fit(workbook(tmp_path / "log.xlsx", cell), top_bid="bid", model="constant").features == ("slot",)


def test_nor_is_it_in_the_same_sheet_as_csv(tmp_path):
    (tmp_path / "log.csv").write_text("slot,bid,,\n" + "home,4,,\nnews,1.5,,\n" * 50 + ",,,\n,,,checked\n")
    assert rt.fit(tmp_path / "log.csv", top_bid="bid", model="constant").features == ("slot",)


def test_a_sheet_past_the_limits_is_refused_before_it_is_loaded(tmp_path):
    with pytest.raises(rt.InputError, match="column XFD and row 1,048,576"):
        rt.fit(workbook(tmp_path / "log.xlsx", "XFD1048576"), top_bid="bid")
