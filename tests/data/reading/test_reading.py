import io
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gexp_jax as gx
from gexp_jax.data.reading import text

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "time,event\n17.88,1\n28.92,0\n1033.5,1\n41.52,1\n"
CENSORED = gx.Sample([17.88, 28.92, 1033.5, 41.52], event=[1, 0, 1, 1])
COMPLETE = gx.Sample([17.88, 28.92, 1033.5, 41.52])


def assert_same(sample, expected):
    np.testing.assert_equal(sample.table(), expected.table())


def flagged(name, failed, censored):
    return (
        CLEAN.replace("event", name)
        .replace(",1\n", ",#\n")
        .replace(",0\n", f",{censored}\n")
        .replace("#", failed)
    )


@pytest.fixture
def read(tmp_path):
    def from_file(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return gx.read(path, **options)

    return from_file


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,\n", ",\n", " \n  \n")),
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", " ", "   ", " , ", "|", "\t\t")),
        CLEAN.upper(),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ",").replace("1033", "1.033"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1033", "1\xa0033"),
        CLEAN.replace("1033.5", '"1,033.5"'),
        CLEAN.replace("17.88", "１７.８８").replace("28.92", "2.892E+01"),
        CLEAN.replace("time", "Time (hours)"),
        CLEAN.replace("time", "mileage"),
        CLEAN.replace("28.92", "28.92+"),
        "Bearing test 3, 2024\n\n" + CLEAN,
        "Time,12:30\nRows,4\n" + CLEAN,
        "# made by the rig\n" + CLEAN + "# 4 units\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        "```csv\n" + CLEAN + "```\n",
        "| time | event |\n|---|---|\n| 17.88 | 1 |\n| 28.92 | 0 |\n| 1033.5 | 1 |\n| 41.52 | 1 |\n",
        "# time event\n17.88 1.0e+00\n28.92 0.0\n1033.5 1\n41.52 1\n",
        ",time,event\n0,17.88,1\n1,28.92,0\n2,1033.5,1\n3,41.52,1\n",
        '"time" "status"\n"1" 17.88 2\n"2" 28.92 1\n"3" 1033.5 2\n"4" 41.52 2\n',
        'note,event,time\n"a; b\nc",1,17.88\n5" pipe; x,0,28.92\nx;y,1,1033.5\n;,1,41.52\n',
        "time,event,censored\n17.88,1,0\n28.92,0,1\n1033.5,1,0\n41.52,1,0\n",
        "17.88,failed\n28.92,censored\n1033.5,failed\n41.52,failed\n",
        "time\n17.88\n28.92+\n1033.5\n41.52\n",
        flagged("event", "TRUE", "FALSE"),
        flagged("event", "T", "F"),
        flagged("Failed", "Yes", "no"),
        flagged("status", "1", "0"),
        flagged("status", "2", "1"),
        flagged("status", "F", "S"),
        flagged("censored", "0", "1"),
        flagged("censored", "no", "yes"),
        flagged("censored", "failed", "censored"),
        flagged("cens", "Failed", "Censored."),
        flagged("result", "dead", "alive"),
        "17.88, 28.92+, 1033.5 and 41.52.",
        "17.88, 28.92*,\n1033.5, and\n41.52.\n",
        "17.88; 28.92 +; 1033.5; 41.52",
        "17,88; 28,92+; 1033,5; 41,52.",
        "17,88 28,92+ 1033,5 41,52",
        "17.88,28.92+,1033.5\n41.52",
        "17.88, 28.92+, 1,033.5, 41.52",
        "Table 1. Lives of 4 bearings\n17.88 28.92∗ 1033.5\n41.52",
        "The data are: 17.88, 28.92+,\n1033.5, 41.52.",
    ],
)
def test_a_censored_sample_however_it_is_saved(read, content):
    assert_same(read(content), CENSORED)


@pytest.mark.parametrize(
    "content",
    [
        "17.88\n28.92\n1033.5\n41.52",
        "Lives of 4 bearings\n\n17.88\n28.92\n1033.5\n41.52",
        "time\n17,88\n28,92\n1033,5\n41,52\n",
        "Zeit\n17,88\n28,92\n1033,5\n41,52\n",
        "time to failure\n17.88\n28.92\n1033.5\n41.52",
        "1,17.88\n2,28.92\n3,1033.5\n4,41.52\n",
        "id,strength\n1,17.88\n2,28.92\n3,1033.5\n4,41.52\n",
        '"","x"\n"1",17.88\n"2",28.92\n"3",1033.5\n"4",41.52\n',
        "time,status\n17.88,1\n28.92,1\n1033.5,1\n41.52,1\n",
        "time,status\n17.88,2\n28.92,2\n1033.5,2\n41.52,2\n",
        "x <- c(17.88, 28.92, 1033.5, 41.52)",
        "[17.88, 28.92,\n 1033.5, 41.52]",
        "time\n17.88 28.92 1033.5 41.52",
    ],
)
def test_a_complete_sample_however_it_is_saved(read, content):
    assert_same(read(content), COMPLETE)


@pytest.mark.parametrize("title", ["", "Failure time of the bearings\n"])
@pytest.mark.parametrize("separator", [" ", "\t", ", ", ",", " & "])
def test_a_block_of_numbers_from_a_paper(read, bearings, title, separator):
    for times in (bearings.times, bearings.times[:20], bearings.times[::-1][:20]):
        lines = [separator.join(map(str, times[i : i + 5])) for i in range(0, len(times), 5)]
        np.testing.assert_array_equal(read(title + "\n".join(lines)).times, times)


def test_every_column(read):
    content = "time,event,count,removed,entry\n2,1,3,1,0\n5,0,2,0,1.5\n"
    assert_same(read(content), gx.Sample([2, 5], event=[1, 0], count=[3, 2], removed=[1, 0], entry=[0, 1.5]))
    expected = gx.Sample(lower=[0, 1, 2, 3, 4], upper=[1, 2, np.inf, np.inf, 4], count=[7, 6, 4, 2, 1])
    assert_same(read("lower,upper,count\n,1,7\n1,2,6\n2,inf,4\n3,NA,2\n4,4,1\n"), expected)
    assert_same(read("a,b,k\n0,1,7\n1,2,6\n2,,4\n3,,2\n4,4,1\n", lower="A", upper="b", count=3), expected)


@pytest.mark.parametrize("name", ["cens", "c", "Censor", "censoring", "CNSR", "flag", "d"])
def test_a_flag_of_unknown_sense_is_never_guessed(read, name):
    with pytest.raises(gx.DataError, match=f"--event {name} .*--censored {name}.*--ignore {name}"):
        read(flagged(name, "1", "0"))
    assert_same(read(flagged(name, "1", "0"), event=name), CENSORED)
    assert_same(read(flagged(name, "0", "1"), censored=name), CENSORED)
    assert_same(read(flagged(name, "0", "1"), ignore=name), COMPLETE)


@pytest.mark.parametrize(
    ("content", "hint"),
    [(flagged("ausfall", "1", "0"), "--event ausfall"), (flagged("n", "5", "3"), "--count n")],
)
def test_a_column_that_may_matter_is_not_passed_over_in_silence(read, content, hint):
    with pytest.warns(UserWarning, match=hint):
        assert_same(read(content), COMPLETE)


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (CLEAN.partition("\n")[2], "--event 2", {"event": 2}, CENSORED),
        ("17,88\n28,92\n1033,5\n41,52\n", "--decimal ,", {"decimal": ","}, COMPLETE),
        ("17.88 28.92\n1033.5 41.52\n", "--layout list", {"layout": "list"}, COMPLETE),
        ("1,7\n2,6\n3,4\n", "no header", {"time": 1, "count": 2}, gx.Sample([1, 2, 3], count=[7, 6, 4])),
        ('time\n"1,200"\n950\n', "line 2.*--decimal", {"decimal": "."}, gx.Sample([1200, 950])),
        ("1,200, 1,350, 950", "--decimal", {"decimal": "."}, gx.Sample([1200, 1350, 950])),
        ("12,15, 18, 20", "one number or two", {"delimiter": ","}, gx.Sample([12, 15, 18, 20])),
        ("100 200, 300, 400", "one number or", {"delimiter": "space"}, gx.Sample([100, 200, 300, 400])),
        (flagged("event (1=censored)", "0", "1"), "--censored", {"censored": 2}, CENSORED),
        (flagged("type", "F", "S"), "--event type", {"event": "type"}, CENSORED),
        (flagged("estado", "1", "0").replace("time", "tiempo"), "--event estado", {"event": 2}, CENSORED),
        ("time\n5,1\n7,0\n", "censoring flag", {"decimal": ","}, gx.Sample([5.1, 7])),
        ("a,b\n3.5,4.5\n5.5,6.5\n", "--time a", {"time": "b"}, gx.Sample([4.5, 6.5])),
        (
            "day,dying\n1,7\n2,6\n3,4\n",
            "--time day",
            {"time": 1, "count": 2},
            gx.Sample([1, 2, 3], count=[7, 6, 4]),
        ),
        ("time,time\n3,4\n5,6\n", "--time 1", {"time": 2}, gx.Sample([4, 6])),
        ("time,lower,upper\n3,2,4\n", "both", {"ignore": "time"}, gx.Sample(lower=[2], upper=[4])),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, message, options, expected):
    with pytest.raises(gx.DataError, match=message):
        read(content)
    assert_same(read(content, **options), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *(
            (CLEAN.replace("28.92", bad), "line 3: 'time' is")
            for bad in ("", "NA", "#DIV/0!", "-1", "inf", "2_8", "10²", "about 3", "2024-01-02")
        ),
        (CLEAN.replace("17.88", "0"), "line 2: 'time' is"),
        ("Title\n\n" + CLEAN.replace(",0", ","), "line 5: 'event' is empty"),
        (CLEAN.replace(",0", ""), "line 3: 'event' is empty"),
        (CLEAN.replace(",0", ",2"), "line 3: 'event' is '2'"),
        (flagged("status", "1", "0") + "5,2\n", "line 6: 'status' is '2'"),
        (flagged("status", "F", "F"), "false or for failed"),
        (CLEAN.replace("1033.5", "1,033.5"), "line 4 has 3 cells"),
        (CLEAN.replace("17.88", "17.88+"), "line 2.*flag says"),
        ("time,event,censored\n1,1,0\n2,1,1\n", "line 3.*contradicts"),
        ("lower,upper\n1,2\n4,3\n", "line 3: 'upper' is '3'"),
        ("time,count\n1,2\n4,\n", "line 3: 'count' is empty"),
        ("unit,time\na,1.5\nb,2.5\nTotal,4\n", "line 4 is labelled 'Total'"),
        ('time,note\n1,"open\n2,b\n3,c\n', "line 2.*quotation"),
        ('time\n1.5\n""\n2.5\n', "line 3"),
        ("n/a\n2.5\n3.5\n", "line 1"),
        ("1..5\n2.5\n3.5\n", "line 1"),
        ("1.5, 2.5, 3.5,\n4.5, x, 6.5", "line 2: the time is 'x'"),
        ("n/a, 2.5, 3.5,\n4.5, 5.5, 6.5", "line 1"),
        ("1.5, 2.5,, 3.5", "line 1"),
        ("12.5,1\n13.5,1\n14.5\n", "--event 2"),
        ("", "no observations"),
        ("time,event\n", "no observations"),
        (bytes(range(256)), "not a text file"),
        (b"PK\x03\x04 cut short", "Excel workbook"),
    ],
)
def test_a_fault_is_reported_with_its_row(read, content, message):
    with pytest.raises(gx.DataError, match=message):
        read(content)


def test_it_says_what_was_read(read, capsys):
    read("Title\nid,hours,status\na,5,2\nb,6,1\nc,7,1\n")
    said = capsys.readouterr().err
    for part in (
        "3 units: 1 failure, 2 right-censored",
        "1 = censored, 2 = failed",
        "'hours'",
        "Not used: 'id'",
        "Skipped 1 line",
    ):
        assert part in said
    read(CLEAN, quiet=True)
    assert capsys.readouterr().err == ""


def test_sources(monkeypatch, bearings):
    assert_same(gx.read("ball-bearings"), bearings)
    assert_same(gx.read("17.88, 28.92+, 1033.5 and 41.52."), CENSORED)
    assert_same(gx.read(io.StringIO(CLEAN)), CENSORED)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    assert_same(gx.read("-"), CENSORED)
    with pytest.raises(gx.DataError, match="Did you mean 'ball-bearings'"):
        gx.read("ball_bearings")
    with pytest.raises(gx.DataError, match="no file 'run 1, 2.csv'"):
        gx.read("run 1, 2.csv")


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def test_workbooks(read):
    rows = [
        [None, "Time", "Failed"],
        [None, 17.88, True],
        [],
        [None, "28,92", False],
        [None, 1033.5, 1],
        [None, 41.52, "yes"],
    ]
    assert_same(read(workbook(notes=[["Rig", 2]], data=[["A title"], *rows])), CENSORED)
    two = workbook(old=[["time"], [1]], new=rows)
    with pytest.raises(gx.DataError, match="--sheet old"):
        read(two)
    assert_same(read(two, sheet="NEW"), CENSORED)
    assert_same(read(two, sheet=2), CENSORED)
    assert_same(read(workbook(block=[[17.88, 28.92], [1033.5, 41.52]]), layout="list"), COMPLETE)
    with pytest.raises(gx.DataError, match="row 3: 'time' is '=A2"):
        read(workbook(data=[["time"], [1.5], ["=A2*2"]]))


def test_a_workbook_without_styles_raises_no_warning_and_leaves_the_filters_alone(read):
    buffer = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(workbook(data=[["time"], [1.5]]))) as styled,
        zipfile.ZipFile(buffer, "w") as bare,
    ):
        for name in set(styled.namelist()) - {"xl/styles.xml"}:
            bare.writestr(name, styled.read(name))
        bare.writestr("xl/styles.xml", "<styleSheet/>")
    filters = list(warnings.filters)
    assert read(buffer.getvalue()).n == 1
    assert warnings.filters == filters
    with pytest.warns(UserWarning, match="style"):
        openpyxl.load_workbook(buffer)


def test_an_old_workbook():
    assert_same(gx.read(Path(__file__).with_name("censored.xls")), CENSORED)


def test_size_limits(tmp_path, read, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(text.MAX_FILE_BYTES + 1)
    with pytest.raises(gx.DataError, match="limit of 128 MiB"):
        gx.read(tmp_path / "huge.csv")
    monkeypatch.setattr("gexp_jax.data.reading.to_table.workbook.MAX_UNPACKED_BYTES", 2**20)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(2**21))
    with pytest.raises(gx.DataError, match="unpacks to over 1 MiB"):
        read(buffer.getvalue())


def test_a_csv_imports_no_heavy_library(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN)
    code = "import sys, gexp_jax; gexp_jax.read('a.csv'); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert not {"pandas", "openpyxl", "scipy.stats", "charset_normalizer"} & set(loaded.stdout.split())


@given(
    st.lists(st.tuples(st.floats(1e-9, 1e9), st.booleans()), min_size=1, max_size=30),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", ".")]),
)
def test_what_is_written_is_read_back(rows, marks):
    lines = [f"{time:.16e}".replace(".", marks[1]) + f"{marks[0]}{int(event)}" for time, event in rows]
    times, events = zip(*rows)
    assert_same(gx.read("\n".join([f"time{marks[0]}event", *lines])), gx.Sample(times, event=events))


@given(st.lists(st.sampled_from([*'12.5,;"+ \t\n\n', "time", "event", "lower", "and", "NA"]), max_size=40))
def test_any_text_gives_a_sample_or_a_clear_error(pieces):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            assert gx.read(io.StringIO("".join(pieces))).n > 0
        except gx.DataError as error:
            assert len(str(error)) > 20


@given(st.randoms(use_true_random=True))
def test_a_pasted_list_is_read_whole_or_refused(random):
    digits, count, per_line = random.choice([0, 1, 3]), random.randint(3, 30), random.randint(1, 10)
    times = [round(random.uniform(3, random.choice([9, 3000])), digits) for _ in range(count)]
    times = sorted(times) if random.random() < 0.5 else times
    events = [random.random() < random.choice([0.7, 1, 1]) for _ in times]
    separator, mark = random.choice(
        [(", ", "."), (",", "."), (" ", "."), ("\t", "."), ("; ", "."), ("; ", ","), (" ", ",")]
    )
    tokens = [
        f"{time:.{digits}f}".replace(".", mark) + "+" * (not event) for time, event in zip(times, events)
    ]
    tokens[-1] = random.choice(["", "", "and "]) + tokens[-1] + random.choice(["", "."])
    lines = [separator.join(tokens[i : i + per_line]) for i in range(0, count, per_line)]
    title = random.choice(
        ["", "", "time\n", "Table 2: Failure time of 20 units\n", "Remission times (in months)\n"]
    )
    content = title + random.choice(["\n", separator.strip() + "\n"]).join(lines)
    try:
        sample = gx.read(io.StringIO(content))
    except gx.DataError as error:
        assert "--" in str(error), content
    else:
        assert repr(sample.table()) == repr(gx.Sample(times, event=events).table()), content
