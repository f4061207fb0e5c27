"""xlsx workbooks: sheets, typed cells, formulas, and archives that are no workbook."""

import datetime
import re
import zipfile

import openpyxl
import pytest

import weeda
from weeda.orders import workbook

pytestmark = pytest.mark.filterwarnings("error::weeda.errors.WeedaWarning")

DAYS = [datetime.datetime(2024, 1, day) for day in (2, 3, 5)]
ROWS = [["Date", "Quantity"], [DAYS[0], 1.234], [DAYS[1], 7], [DAYS[2], "2,5"]]
SIZES = [1.234, 7, 2.5]


@pytest.fixture
def save(tmp_path):
    def save(edit=None, **sheets):
        book, path = openpyxl.Workbook(), tmp_path / "orders.xlsx"
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(path)
        if edit:
            with zipfile.ZipFile(path) as archive:
                parts = {name: archive.read(name).decode() for name in archive.namelist()}
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                for name, text in parts.items():
                    archive.writestr(name, edit(text) if "worksheets/" in name else text)
        return path

    return save


def test_the_one_sheet_with_orders_is_found_under_its_title(save):
    offset = [["Orders of 2024"], [], *([None, *row] for row in ROWS)]
    orders = weeda.read_orders(save(Notes=[["Rows", 3]], Empty=[], Data=offset))
    assert (orders.sizes.tolist(), orders.times.tolist(), orders.rows.tolist()) == (SIZES, DAYS, [4, 5, 6])


def test_several_sheets_with_orders_need_a_choice(save):
    path = save(North=ROWS, South=ROWS[:2])
    with pytest.raises(weeda.InputError, match=r"--sheet.*'North', 'South'"):
        weeda.read_orders(path)
    assert len(weeda.read_orders(path, sheet="south")) == len(weeda.read_orders(path, sheet=2)) == 1
    with pytest.raises(weeda.InputError, match="no sheet 'West'"):
        weeda.read_orders(path, sheet="West")


def test_a_formula_counts_for_its_saved_result(save):
    rows = [*ROWS, [DAYS[2], "=B3*2"]]
    with pytest.raises(weeda.InputError, match=r"row 5: .*formula whose result was not saved"):
        weeda.read_orders(save(Data=rows), skip="missing,text")
    path = save(lambda xml: re.sub(r"</f><v ?(/>|></v>)", "</f><v>14</v>", xml), Data=rows)
    assert weeda.read_orders(path).sizes.tolist() == [*SIZES, 14]


def test_a_total_needs_no_saved_result(save):
    with pytest.warns(weeda.WeedaWarning, match="row 5, taken for a total"):
        assert weeda.read_orders(save(Data=[*ROWS, ["Total", "=SUM(B2:B4)"]])).sizes.tolist() == SIZES


def test_a_wrongly_recorded_extent_cuts_nothing_off(save):
    path = save(lambda xml: xml.replace('ref="A1:B4"', 'ref="A1:B2"'), Data=ROWS)
    assert weeda.read_orders(path).sizes.tolist() == SIZES


@pytest.mark.parametrize("cell", [True, DAYS[0], "#N/A"])
def test_other_kinds_of_cell_are_not_quantities(save, cell):
    with pytest.raises(weeda.InputError, match=r"row 5: .* is not a number"):
        weeda.read_orders(save(Data=[*ROWS, [DAYS[2], cell]]))


def test_an_archive_that_unpacks_past_the_limit_is_refused(save, monkeypatch):
    path = save(lambda xml: xml + " " * 2_000_000, Data=ROWS)
    monkeypatch.setattr(workbook, "MAX_HISTORY_BYTES", 1_000_000)
    with pytest.raises(weeda.InputError, match="unpacks to over the limit of 1 MB"):
        weeda.read_orders(path)


def test_what_is_no_workbook_is_refused(save):
    path = save(lambda xml: xml[: len(xml) // 2], Data=ROWS)
    with pytest.raises(weeda.InputError, match="not a readable xlsx"):
        weeda.read_orders(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(weeda.InputError, match="not a readable xlsx"):
        weeda.read_orders(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("orders.csv", "qty\n1\n")
    with pytest.raises(weeda.InputError, match="zip archive but not an xlsx"):
        weeda.read_orders(path)
    path.write_bytes(b"\xd0\xcf\x11\xe0" + bytes(100))
    with pytest.raises(weeda.InputError, match=r"old \.xls"):
        weeda.read_orders(path)
