import datetime as dt

import pytest
from hypothesis import given
from hypothesis import strategies as st

from canopycube.errors import InputError
from canopycube.io.text import day_comes_first, parse_date, parse_number, read_table, read_text

SPELLINGS = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d %B %Y", "%b %d, %Y", "%d-%b-%y", "%Y-%m-%dT10:20:30Z"]


@given(st.dates(dt.date(1972, 1, 1), dt.date(2060, 1, 1)), st.sampled_from(SPELLINGS))
def test_dates_in_any_unambiguous_spelling(date, spelling):
    assert parse_date(date.strftime(spelling)) == date


def test_day_and_month_are_never_guessed():
    with pytest.raises(InputError, match="day or the month first"):
        parse_date("01/02/2020")
    assert parse_date("01/02/2020", day_comes_first(["27/07/2019", "01/02/2020"])) == dt.date(2020, 2, 1)
    assert parse_date("01/02/2020", day_comes_first(["7/27/2019 0:00"])) == dt.date(2020, 1, 2)
    assert day_comes_first(["27/07/2019", "07/27/2019"]) is None


@pytest.mark.parametrize("text", ["", "2019", "43673", "2019-02-30", "19/07/27", "July 2019", "31/31/2019"])
def test_what_is_not_a_date(text):
    with pytest.raises(InputError, match="not a date"):
        parse_date(text)


@pytest.mark.parametrize(
    ("text", "value"),
    [("0,0001", 1e-4), ("−0.1", -0.1), ("2E-05", 2e-5), ("1,234.5", 1234.5), ("1.234,5", 1234.5), ("1\xa0234", 1234)],
)
def test_numbers(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize("text", ["1,234", "nan", "1e999", "1_0", "", "1.2.3"])
def test_what_is_not_one_number(text):
    with pytest.raises(InputError):
        parse_number(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize(("separator", "newline"), [(",", "\n"), (";", "\r\n"), ("\t", "\r")])
def test_tables_as_people_save_them(tmp_path, encoding, separator, newline):
    lines = ["Plots of 2019", "", "Plot Name|CLASS|note", "||", '"São; João, 1"| forest ', "# checked", "b|open|x|"]
    (tmp_path / "t.csv").write_bytes(newline.join(lines).replace("|", separator).encode(encoding))
    rows = read_table(str(tmp_path / "t.csv"), ["plot_name", "class"])
    assert [(row.line, *row.values()) for row in rows] == [(5, "São; João, 1", "forest", ""), (7, "b", "open", "x")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"a,c\n1,2", "no column 'b'"),
        (b"a,b,B\n1,2,3", "two columns named 'b'"),
        (b"a,b\n1,0,5", "line 2, has more cells"),
        (b'a,b\n1,"x\n2,y\n', "quotation marks"),
        (b"PK\3\4\x14\0\0\0\x08", "not a text file"),
    ],
)
def test_a_table_that_cannot_be_read_says_why(tmp_path, content, message):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(str(tmp_path / "t.csv"), ["a", "b"])


def test_one_stray_byte_does_not_garble_the_rest(tmp_path, caplog):
    (tmp_path / "mixed").write_bytes("São ".encode() + "Félix".encode("cp1252"))
    assert read_text(str(tmp_path / "mixed")) == "São Félix"
    assert "not UTF-8" in caplog.text


def test_the_size_limit(tmp_path):
    (tmp_path / "big").write_bytes(b"a" * (2**20 + 1))
    with pytest.raises(InputError, match="limit of 1 MB"):
        read_text(str(tmp_path / "big"), 2**20)
