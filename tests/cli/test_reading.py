import numpy as np
import pandas as pd
import pytest

from smoothjax._cli import limits
from smoothjax._cli.errors import InputError
from smoothjax._cli.reading.series import read_series

NAN = np.nan
CLEAN = "year,flow\n2001,1250.5\n2002,-3\n2003,\n2004,870\n"
VALUES = [1250.5, -3, NAN, 870]


@pytest.fixture
def read(tmp_path):
    def read(content, columns=("flow",), **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(path, columns=columns, **options)

    return read


def with_times(times, name="date"):
    return f"{name};flow\n" + "".join(f"{time};{i}\n" for i, time in enumerate(times.split("|")))


def with_values(values, separator=";"):
    return f"t{separator}flow\n" + "".join(f"{i}{separator}{value}\n" for i, value in enumerate(values.split("|")))


def assert_values(table, expected):
    np.testing.assert_array_equal(table.values, np.array(expected, float)[:, None], strict=True)


def noted(table, words):
    return any(words in note for note in table.notes)


def test_clean_file(read):
    table = read(CLEAN)
    assert_values(table, VALUES)
    assert (table.names, table.time_name, table.notes, table.covariates) == (["flow"], "year", [], None)
    assert table.times + table.future_times(2) == [2001, 2002, 2003, 2004, 2005, 2006]
    assert table.future_times(0) == []


SAVED = {
    **{
        name: ("Débit\n" + CLEAN).encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850")
    },
    **{f"ends {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,\n")},
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", ", ", " ; ")},
    "spaces": " year    flow\n 2001  1250.5\n 2002      -3\n 2003      NA\n 2004     870\n",
    "european": "Pegel, jährlich;\n;\nJahr;FLOW \n2001;1.250,5\n2002;−3\n2003;-\n2004;870,0\n",
    "accounts": 'year,flow\n2001,"$1,250.50"\n2002,($3.00)\n2003,#N/A\n2004,$870.00\nTotal,"$2,117.50"\n',
    "declared": "sep=:\n" + CLEAN.replace(",", ":"),
    "title named as the series": "Flow\n\n" + CLEAN,
    "title with commas": "Flow, by year, at the weir\n" + CLEAN,
    "metadata": "Source,Survey\nExported,2024-01-31\nRows,4\n\n" + CLEAN,
    "groups": "When,What\n" + CLEAN,
    "units": CLEAN.replace("flow\n", "flow\n(AD),(m3/s)\n"),
    "rows of dashes": CLEAN.replace("flow\n", "flow\n,-\n") + "-,-\n",
    "comments": "# made by hand\n# " + CLEAN.replace("2003", "# dry\n2003"),
    "savetxt": "# year flow\n2.001e+03 1.2505e+03\n2.002e+03 -3e+00\n2.003e+03 nan\n2.004e+03 8.7e+02\n",
    "units in a comment": "#year flow\n#AD m3/s\n2001 1250.5\n2002 -3\n2003 ***\n2004 870\n",
    "quotes in a comment": '# a "pier, 12, 13\n' + CLEAN,
    "footers": CLEAN + "\nInsgesamt,2117.5\nSource: the survey, 2005, page 3\n",
    "fenced": "```csv\n" + CLEAN + "```\n",
    "repeated header": CLEAN.replace("2003", "year,flow\n2003"),
    "short row": CLEAN.replace("2003,", "2003"),
    "newest first": "year,flow\n2004,870\n2003,\n2002,-3\n2001,1250.5",
    "shuffled": "year,flow\n2002,-3\n2004,870\n2001,1250.5\n2003,\n",
    "skipped": CLEAN.replace("2003,\n", ""),
    "unknown time name": CLEAN.replace("year", "vuosi"),
    "row numbers": ",year,flow\n0,2001,1250.5\n1,2002,-3\n2,2003,\n3,2004,870\n",
    "remarks": 'note,flow,year\n"a;\nb",1250.5,2001\nc;d,-3,2002\ne;f,,2003\ng;h,870,2004\n',
}


@pytest.mark.parametrize("columns", [["flow"], None])
@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_read_as_the_clean_file(read, form, columns):
    table = read(SAVED[form], columns)
    assert_values(table, VALUES)
    assert table.times == [2001, 2002, 2003, 2004]
    assert table.names[0].lower() == "flow"


@pytest.mark.parametrize(
    ("form", "words"),
    [
        ("cp1252", "--encoding"),
        ("units", "line 2"),
        ("metadata", "line 5"),
        ("footers", "line 7"),
        ("short row", "line 4"),
        ("newest first", "newest first"),
        ("shuffled", "sorted"),
        ("skipped", "1 skipped time"),
    ],
)
def test_assumptions_are_noted(read, form, words):
    assert noted(read(SAVED[form]), words)


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        ("1.234|2.500", ",", [1.234, 2.5]),
        ('"1,250"|870', ",", [1250, 870]),
        ('"1,25"|870', ",", [1.25, 870]),
        ("1,250|870", "\t", [1250, 870]),
        ("1.250|870", ";", [1250, 870]),
        ("1,234|2,500", ";", [1.234, 2.5]),
        ("1.234|0.500", ";", [1.234, 0.5]),
        ("1.234|1.234.567", ";", [1234, 1234567]),
        ("1\u202f234,5|1,5E-3|7-", ";", [1234.5, 0.0015, -7]),
        ("1'234.5|１２|+.5|12,34,567", ";", [1234.5, 12, 0.5, 1234567]),
        ("5%|-2,5 %", ";", [5, -2.5]),
        ("NA|n/a|NaN|null|.|?|1", ",", [NAN] * 6 + [1]),
        ("0.10000000000000142|1e-300", ",", [0.10000000000000142, 1e-300]),
    ],
)
def test_numbers(read, cells, separator, expected):
    assert_values(read(with_values(cells, separator)), expected)


def test_decimal_mark_from_an_option_or_another_column(read):
    assert_values(read(with_values("1.234|2.345"), decimal="."), [1.234, 2.345])
    assert_values(read(with_values("1.234|2.345"), decimal=","), [1234, 2345])
    assert_values(read("t;flow;rain\n1;1.234;0,5\n2;2.345;1,5\n"), [1234, 2345])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("0|5|15", [0, 5, 10, 15, 20]),
        ("0,1|0,2|0,4", [0.1, 0.2, 0.3, 0.4, 0.5]),
        ("1990.000|1990.083|1990.167|1990.250", [1990, 1990.083, 1990.167, 1990.25, 1990.333]),
        *[
            (cells, ["2023-11", "2023-12", "2024-01", "2024-02"])
            for cells in (
                "2023-11|2023-12|2024-01",
                "202311|202312|202401",
                "2023M11|2023M12|2024M01",
                "2023.11|2023.12|2024.01",
                "11/2023|12/2023|1/2024",
                "Nov-23|Dec-23|Jan-24",
                "November 2023|Dezember 2023|janv. 2024",
            )
        ],
        *[
            (cells, ["2023-Q4", "2024-Q1", "2024-Q2"])
            for cells in ("2023Q4|2024Q1", "Q4 2023|Q1 2024", "4Q23|1Q24", "2023.4|2024.1")
        ],
        *[
            (cells, ["2024-01-31", "2024-02-01", "2024-02-02"])
            for cells in (
                "2024-01-31|2024-02-01",
                "2024/1/31|2024/2/1",
                "20240131|20240201",
                "31/01/2024|01/02/2024",
                "1/31/24|2/1/24",
                "31.01.2024|01.02.2024",
                "31-Jan-24|1-Feb-24",
                "Wed, January 31st, 2024|Thu, February 1st, 2024",
                "2024年1月31日|2024年2月1日",
                "45322|45323",
                "1/31/2024 12:00:00 AM|2/1/2024 12:00:00 AM",
            )
        ],
        ("Dec-68|Jan-69", ["1968-12", "1969-01", "1969-02"]),
        ("Dec-99|Jan-00", ["1999-12", "2000-01", "2000-02"]),
        ("1500-12-31|1501-12-31", ["1500-12-31", "1501-12-31", "1502-12-31"]),
        ("2023-11-30|2023-12-31|2024-01-31", ["2023-11-30", "2023-12-31", "2024-01-31", "2024-02-29"]),
        ("2024-06-30|2024-09-30", ["2024-06-30", "2024-09-30", "2024-12-31"]),
        ("2024-02-29|2024-03-28|2024-04-30", ["2024-02", "2024-03", "2024-04", "2024-05"]),
        ("2024-W01|2024-W02", ["2024-01-01", "2024-01-08", "2024-01-15"]),
        ("2024-01-04|2024-01-05|2024-01-09", ["2024-01-04", "2024-01-05", "2024-01-08", "2024-01-09", "2024-01-10"]),
        ("2024-01-31 11:30 PM|2024-02-01 00:00", ["2024-01-31T23:30:00", "2024-02-01T00:00:00", "2024-02-01T00:30:00"]),
        ("2024-03-31T01:00+01:00|2024-03-31T03:00+02:00", [f"2024-03-31T0{hour}:00:00Z" for hour in range(3)]),
        ("2024-03-31T00:00+01:00|2024-04-01T00:00+02:00", ["2024-03-31", "2024-04-01", "2024-04-02"]),
        ("9:30|10:00", ["09:30:00", "10:00:00", "10:30:00"]),
    ],
)
def test_times_and_the_next_one(read, cells, expected):
    table = read(with_times(cells))
    assert table.times + table.future_times(1) == expected


@pytest.mark.parametrize("frequency", ["D", "B", "W", "MS", "ME", "QE", "YS", "YE"])
@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y"])
def test_calendars_with_a_gap(read, frequency, form):
    dates = pd.date_range("2001-01-01", periods=43, freq=frequency)
    table = read(with_times("|".join(dates[:40].delete(7).strftime(form))))
    assert table.times + table.future_times(3) == list(dates.strftime("%Y-%m-%d"))
    assert_values(table, [*range(7), NAN, *range(7, 39)])


def test_date_order_option(read):
    content = with_times("01/02/2024|01/03/2024")
    assert read(content, date_order="dmy").times == ["2024-02-01", "2024-03-01"]
    assert read(content, date_order="mdy").times == ["2024-01-02", "2024-01-03"]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("year,month,flow\n2023,Nov,1\n2023,Dec,2\n", ["2023-11", "2023-12"]),
        ("year,quarter,flow\n2023,3,1\n2023,4,2\n", ["2023-Q3", "2023-Q4"]),
        ("day,month,year,flow\n31,1,2024,1\n1,2,2024,2\n", ["2024-01-31", "2024-02-01"]),
        ("time,date,flow\n08:00,2024-01-31,1\n09:00,2024-01-31,2\n", ["2024-01-31T08:00:00", "2024-01-31T09:00:00"]),
        ("t,when,flow\n1,2024-01,1\n2,2024-02,2\n", ["2024-01", "2024-02"]),
        (",0\n0,1\n1,2\n", [0, 1]),
        ("2001,1\n2002,2\n", [2001, 2002]),
        ("Yr,Mn,flow\n2023,11,1\n2023,12,2\n", ["2023-11", "2023-12"]),
        ("2023;11;1\n2023;12;2\n", ["2023-11", "2023-12"]),
        ("YEAR,DOY,flow\n2020,365,1\n2020,366,2\n", ["2020-12-30", "2020-12-31"]),
        ("YEAR,MO,DY,HR,flow\n2020,1,2,3,1\n2020,1,2,4,2\n", ["2020-01-02T03:00:00", "2020-01-02T04:00:00"]),
        ("# Lake depths\n2001 1\n2002 2\n", [2001, 2002]),
        ("Year,Q1,Q2,Q3,Q4,Annual\n2023,,,,1,9\n2024,2,,,,9\n", ["2023-Q4", "2024-Q1"]),
        ("Source,Bank\n\nName,Code,2000,2001,2002,2003,\nNorth,N,,1,2,,\n", [2001, 2002]),
    ],
)
def test_time_and_series_are_detected(read, content, expected):
    table = read(content, None)
    assert table.times == expected
    assert_values(table, [1, 2])


@pytest.mark.parametrize(
    "content",
    ["flow\n1.5\n\n3\n\n", 'flow\n1.5\n""\n3\n', "flow\n1,5\nNA\n3\n", "flow,rain\n1.5,7\n,\n\n3,2\n"],
)
def test_without_times_an_empty_row_keeps_its_place(read, content):
    table = read(content)
    assert_values(table, [1.5, NAN, 3])
    assert table.times + table.future_times(1) == [1, 2, 3, 4]
    assert noted(table, "no time column")


@pytest.mark.parametrize("code", ["-999.99", "-9999", "999.9", "9.96921e36"])
def test_a_conventional_code_far_from_the_data_is_missing_unless_told(read, code):
    content = with_values(f"21|-3|{code}|22|24|23")
    table = read(content)
    assert_values(table, [21, -3, NAN, 22, 24, 23])
    assert noted(table, "taken as missing") and read(content, missing=[""]).values[2] == float(code)


def test_named_codes_and_nines_among_the_data(read):
    assert_values(read(with_values("-1,00|2|gap|-1"), missing=["-1", "gap"]), [NAN, 2, NAN, NAN])
    assert_values(read(with_values("80|99|95|70|85|90")), [80, 99, 95, 70, 85, 90])


def test_values_that_look_like_years_are_no_header(read):
    assert_values(read("1871,1900,1950\n1872,1910,1940\n", ["column 2"]), [1900, 1910])


def test_prose_in_a_comment_names_no_column(read):
    for comment in ("flow at weir", "Monthly flow readings"):
        with pytest.raises(InputError, match="'column 1'"):
            read(f"# {comment}\n2001 5 7\n2002 6 8\n")


LONG = 'place,crop,year,flow\n"A, b",rye,2001,1\n"A, b",oat,2001,7\nA,rye,2001,8\n"A, b",rye,2002,2\n'
WIDE = 'place,crop,2001 [YR2001],2002 [YR2002],2003 [YR2003]\n"A, b",rye,1,2,..\n"A, b",oat,7,7,7\nA,rye,8,8,8\n'


@pytest.mark.parametrize("content", [LONG, WIDE], ids=["long", "wide"])
def test_where_picks_one_series_and_without_it_the_choices_are_listed(read, content):
    table = read(content, None, where=["place=A, b", "CROP=Rye"])
    assert (table.times, table.values.tolist()) == ([2001, 2002], [[1], [2]])
    with pytest.raises(InputError, match="--where.*'place' is one of 'A, b', 'A'"):
        read(content, None)
    with pytest.raises(InputError, match="no row has 'C'.*'A, b', 'A'"):
        read(content, None, where=["place=C"])


def test_years_by_months_are_one_series_unless_a_column_is_named(read):
    rows = [
        ["Year", *"Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec J-D".split()],
        [2001, *range(13)],
        [2002, *range(12, 25)],
    ]
    content = "\n".join(" ".join(map(str, row)) for row in rows)
    assert_values(read(content, None), range(24))
    assert read(content, None).times[13] == "2002-02" and read(content, ["J-D"]).times == [2001, 2002]


@pytest.mark.parametrize(
    ("cells", "unit", "gaps", "following"),
    [
        ("0|10|25|29", "unit of 'date'", [10, 15, 4], 39),
        ("2024-01-01|2024-01-08|2024-01-18|2024-01-20", "day", [7, 10, 2], "2024-01-27"),
        ("9:00:00|9:00:02.5|9:00:03.5|9:00:05", "second", [2.5, 1, 1.5], "09:00:06.500"),
    ],
)
def test_uneven_times_keep_their_gaps(read, cells, unit, gaps, following):
    table = read(with_times(cells), uneven=True)
    assert (table.spacing.unit, table.spacing.uneven[1:].tolist(), table.future_times(1)) == (unit, gaps, [following])


@pytest.mark.parametrize("cells", ["1958.2027|1958.2877|1958.4548|1958.5370", "0|1.04|2.95|4"])
def test_mid_months_and_slight_jitter_fall_on_an_even_grid(read, cells):
    assert_values(read(with_times(cells), decimal="."), [0, 1, NAN, 2, 3])


def test_times_can_be_ignored(read):
    assert_values(read(with_times("1|1|7"), time="none"), [0, 1, 2])


def test_several_columns_and_covariates(read):
    table = read("n,River Flow,b,rain\n20,1,2,3\n10,4,5,6\n", ["B", "river_flow"], time="N", covariates=["RAIN"])
    assert (table.names, table.covariate_names, table.times) == (["b", "River Flow"], ["rain"], [10, 20])
    assert (table.values.tolist(), table.covariates.tolist()) == ([[5, 4], [2, 1]], [[6], [3]])


def test_named_encoding(read):
    assert read(CLEAN.replace("flow", "Сток").encode("cp1251"), ["сток"], encoding="cp1251").names == ["Сток"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("year,flow\n", {}, "no rows of numbers"),
        ("year,flow\n2001,1\n", {}, "two rows"),
        ("year,flow\n2001,\n2002,NA\n", {}, "'flow' has no values"),
        (b"PK\x03\x04abc", {}, "workbook"),
        (bytes(range(256)), {}, "binary"),
        ('[{"flow": 1}]', {}, "JSON"),
        (CLEAN, {"encoding": "klingon"}, "--encoding"),
        (CLEAN.replace("flow", "Сток").encode("cp1251"), {"columns": ["Сток"]}, "--encoding"),
        (CLEAN, {"columns": ["rain"]}, "--column 'rain'.*'year', 'flow'"),
        (CLEAN, {"time": "flow"}, "twice"),
        ("t,flow,flow\n1,2,3\n2,3,4\n", {}, "columns 2 and 3"),
        ("t,a,b\n1,2,3\n2,3,4\n", {"columns": None}, "--column: 'a', 'b'"),
        ("year,flow\n2001,870\n2002,1,250\n", {}, "line 3 has 3 cells"),
        ('t,flow,note\n1,2,"a\n2,3,b\n3,4,"c\n', {}, "line 2.*quotation"),
        *[
            (with_values(f"1|2|{cell}"), {}, "line 4: .* is not a number")
            for cell in ("about 3", "#DIV/0!", "1_000", "10²", "<5", "1 2", "$")
        ],
        (with_values("oops|1|2"), {}, "line 2: 'oops'"),
        ("site,flow\na,1\nb,2\nc,oops\n", {}, "line 4: 'oops'"),
        ("Flow\n2001,15\n2002,17\n2003,12\n", {}, "line 2 has 2 cells"),
        ("flow\n1\n2\noops\n", {}, "line 4: 'oops'"),
        ("t,flow\n1,1\n2,2\nx,y\n4,4\n5,5\n", {"columns": None}, "line 4: 'x'"),
        (with_values("1|-inf"), {}, "line 3.*infinite"),
        (with_values("1|1e999"), {}, "line 3.*infinite"),
        (with_values("1.234|2.345"), {}, "line 2: '1.234'.*--decimal"),
        (with_values("1,234|2,345", "\t"), {}, "line 2: '1,234'.*--decimal"),
        (with_values("1.5|2.5|3,5"), {}, "line 4: '3,5'.*decimal point"),
        (with_values("5%|0.05"), {}, "line 3.*%"),
        (with_values("$5|€5"), {}, "line 3.*unit"),
        (with_times("01/02/2024|01/03/2024"), {}, "line 2: '01/02/2024'.*--date-order"),
        (with_times("01/30/2024|01/31/2024|02/30/2024"), {}, "line 4: '02/30/2024'"),
        (with_times("2024-01|2024-02-01"), {}, "line 3.*is a day"),
        (with_times("2001|2002|20o3"), {}, "line 4: '20o3'"),
        (with_times("2001||2003"), {}, "line 3 has no time"),
        (with_times("2001|2002|2002"), {}, "line 4.*repeats line 3"),
        (with_times("0|10|20|35"), {}, "line 5.*even spacing"),
        (with_times("0|1|2|3.4|4|5"), {}, "line 5.*even spacing"),
        (with_times("0|10|20|25|30|40|50|60|70|80|90"), {}, "line 5.*even spacing"),
        (with_times("2024-01-01|2024-01-08|2024-01-18"), {}, "line 4.*even spacing"),
        (with_times(f"1|2|{limits.MAX_ROWS + 1}"), {}, "line 4.*limit"),
        ("t,flow,rain\n1,1,1\n2,2,\n", {"covariates": ["rain"]}, "'rain'.*line 3"),
        ("t,flow,rain\n1,1,1\n2,2,2\n4,4,4\n", {"covariates": ["rain"]}, "'rain'.*no row for 3"),
        (with_values('1|"a\nb"|3'), {}, "line 3"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(InputError, match=message) as caught:
        read(content, **options)
    assert str(caught.value).isprintable()


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(InputError, match="absent.csv: no such file"):
        read_series(tmp_path / "absent.csv", columns=None)
    with pytest.raises(InputError, match="directory"):
        read_series(tmp_path, columns=None)


def test_size_limits(read, tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 50 MB"):
        read_series(tmp_path / "large.csv", columns=None)
    with pytest.raises(InputError, match="limit of 1,000,000 rows"):
        read("flow\n" + "1\n" * (limits.MAX_ROWS + 1000))
    with pytest.raises(InputError, match="limit"):
        read(CLEAN).future_times(limits.MAX_ROWS + 1)
