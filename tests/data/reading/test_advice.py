"""What the reader doubts, and what it advises. Every suggestion is followed here."""

import io
import re
import shlex
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gexp_jax as gx
from gexp_jax.status import collecting, warn

pytestmark = pytest.mark.filterwarnings("error")

INF = np.inf
_SUGGESTION = re.compile(r"(?:--[a-z-]+ (?:'[^']*'|[^ ;]*[^ ;.,]|[.,]) ?)+")


def read(text, **options):
    return gx.read(io.StringIO(text.replace("|", "\n")), quiet=True, **options)


def rows(sample):
    return sorted(zip(*sample.table().values()))


def heard(text, **options):
    """The sample, or None if it is refused, and all that the reader says."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            return read(text, **options), " ".join(str(warning.message) for warning in caught)
        except gx.DataError as error:
            return None, str(error)


def followed(text, **given):
    """The sample under each suggestion, by its flags."""
    samples = {}
    for suggestion in _SUGGESTION.findall(heard(text, **given)[1]):
        words, options = shlex.split(suggestion), {"ignore": []}
        for flag, value in zip(words[::2], words[1::2]):
            name = flag[2:].replace("-", "_")
            options[name] = [*options[name], value] if name == "ignore" else value
        samples[suggestion.strip()], said = heard(text, **(given | options))
        assert samples[suggestion.strip()], (suggestion, said)
    return samples


WATCHED = "10,40,1|10,55,0|12,20,1|20,55,0|15,31,1|31,55,0"
READOUTS = "5 10 Interval 2 2|10 20 Interval 2 3|20 40 Interval 0 1|40 40 Suspended 2 30"
BOUNDS = {"lower": [5, 10, 20, 40], "upper": [10, 20, 40, INF], "count": [2, 3, 1, 30]}


@pytest.mark.parametrize("header", ["time1,time2,status", "start,stop,event", "tstart,tstop,death"])
@pytest.mark.parametrize("odd", ["20,20,1", "20,20,0", "20,,0", ",20,1", "25,20,1", "20,inf,0", "20,30,3"])
def test_one_odd_row_does_not_turn_entries_into_bounds(header, odd):
    sample, said = heard(f"{header}|{WATCHED}|{odd}")
    if sample is None:
        assert "line 8" in said or "Its codes are 0, 1, 3" in said
    else:
        assert sample.describe().endswith("7 left-truncated") and "interval" not in sample.describe()


def test_nor_does_it_settle_what_is_open():
    for text in ("start,end|1,5|2,8|3,3|4,9", "start,stop,event|1,5,1|2,8,1|3,3,0|4,9,1"):
        assert heard(text)[0] is None and len(followed(text)) == 2
    survivors_last = read("lower,upper,status|0,5,1|5,,1|5,9,1|9,9,0")
    assert survivors_last.count_of("right") == 1
    with pytest.raises(gx.DataError, match="line 3.*just one time"):
        read("lower,upper,status|0,5,1|5,9,0|9,9,0")


@pytest.mark.parametrize("header", ["INF,DIAG", "Inf,Sup", "diag,Infinity", "NaN,x2"])
def test_a_name_that_spells_a_number_is_still_a_name(header):
    assert read(f"{header}|0.5,4.0|1.25,5.5|2.0,3.25", time=header.split(",")[0]).n == 3


NAMED = {
    f"HoursL HoursU Event Age Count|{READOUTS}": {"lower": "HoursL", "upper": "HoursU", "event": "Event"},
    f"time1,time2,status|{WATCHED}": {"entry": "time1", "time": "time2", "event": "status"},
    f"time,time2,event|{WATCHED}": {"entry": "time", "time": "time2", "event": "event"},
    f"start,stop,event|{WATCHED}": {"entry": "start", "time": "stop", "event": "event"},
    "Start,End,Freq|*,10,3|10,20,5|20,*,88": {"lower": "Start", "upper": "End", "count": "Freq"},
    "time,failures,censored|5,2,1|9,0,4|12,3,10": {
        "time": "time",
        "count": "failures",
        "removed": "censored",
    },
    "time,n.risk,n.event|5,20,2|9,17,0|12,13,3": {"time": "time", "count": "n.event", "at_risk": "n.risk"},
    "L,R,deaths,lost|0,10,3,0|10,20,5,88": {"lower": "L", "upper": "R", "count": "deaths", "removed": "lost"},
}


@pytest.mark.parametrize("text", NAMED)
@given(st.data())
def test_naming_columns_as_they_were_found_changes_nothing(text, data):
    roles = data.draw(st.sets(st.sampled_from(sorted(NAMED[text]))))
    assert rows(read(text, **{role: NAMED[text][role] for role in roles})) == rows(read(text))


@pytest.mark.parametrize("ends", ["HoursL HoursU", "Start End", "time1 time2"])
def test_naming_another_column_loses_no_bounds(ends):
    sample = read(f"{ends} Event Burnin Count|{READOUTS}", entry="Burnin")
    assert rows(sample) == rows(gx.Sample(**BOUNDS, entry=[2, 2, 0, 2]))


@pytest.mark.parametrize(
    "name", ["Truntime", "Burnin", "LeftTrunc", "age_at_entry", "StartHours", "hours0", "W"]
)
def test_a_column_that_may_be_the_entry_is_named(name):
    samples = followed(f"Lower Upper Event {name} Count|{READOUTS}")
    assert rows(samples[f"--entry {name}"]) == rows(gx.Sample(**BOUNDS, entry=[2, 2, 0, 2]))
    assert name in heard(f"Lower Upper Event {name} Count|{READOUTS}|50 50 Suspended 70 1")[1]


def test_so_is_one_that_only_its_values_give_away():
    rng = np.random.default_rng(0)
    entry = rng.uniform(60, 90, 80)
    frame = pd.DataFrame({"a": entry, "time": entry + rng.exponential(4, 80), "b": rng.uniform(50, 90, 80)})
    frame = frame.assign(c=frame.time / 2, d=rng.uniform(0, 50, 80), event=1)
    assert list(followed(frame.to_csv(index=False))) == ["--entry a", "--ignore a"]
    visits = "id,day1,day2,status|1,0,300,1|1,300,520,0|2,0,410,1|2,410,600,1|3,0,640,0"
    assert followed(visits)["--time day2 --entry day1"].is_truncated
    assert "--entry day1" in followed(visits, time="day2")


def test_ordinary_columns_raise_no_doubt():
    text = "Distance,Status,center,concentration,LDL,BOD|67,Censored,1,3.5,130,90|69,Censored,3,2.5,150,95"
    assert read(f"{text}|91,Failed,4,1.5,110,80|122,Failed,5,4.5,140,85", time="Distance").n == 4


def test_a_truncation_type_is_no_censoring_flag():
    text = "Hours Count TrunTime TrunType|0.4 2 50 Right|1.5 1 50 Right|6 2 50 Right"
    assert not any("--event" in flags for flags in followed(text))
    assert read(text, cutoff="TrunTime").describe() == "5 units: 5 failures; 5 right-truncated"
    mixed = "Hours TrunTime TrunType|4 50 Right|9 2 Left|6 50 Right|7 2 Left"
    assert list(followed(mixed)) == ["--ignore TrunTime", "--ignore TrunType"]


LIMITS = "2,{yes}|2,{yes}|3.1,{no}|5,{yes}|4.2,{no}|5,{yes}|7.7,{no}|12.4,{no}|2.6,{no}|19,{no}"


@pytest.mark.parametrize(
    ("header", "yes", "no"),
    [
        ("Zinc,ZincCen", "TRUE", "FALSE"),
        ("Zinc,Censored", "1", "0"),
        ("time,censored", "1", "0"),
        ("Zinc,Result", "censored", "uncensored"),
        ("time,BDL", "yes", "no"),
        ("Zinc,Below LOD", "1", "0"),
        ("Zinc,Remark", "<", ""),
        ("Zinc,Qualifier", "U", "J"),
        ("Zinc,Lab", "ND", "detected"),
    ],
)
def test_a_flag_that_may_mark_limits_of_detection_is_offered_as_one(header, yes, no):
    samples = followed(f"{header}|{LIMITS.format(yes=yes, no=no)}")
    sample = samples[f"--left-censored {shlex.quote(header.split(',')[1])}"]
    assert sample.describe() == "10 units: 6 failures, 4 left-censored"


@pytest.mark.parametrize("column", ["Detected", "LOD"])
def test_a_detection_column_that_no_option_reads_is_named(column):
    text = f"Zinc,{column}|" + (
        LIMITS.format(yes=0, no=1) if column == "Detected" else LIMITS.format(yes=5, no=2)
    )
    assert "<0.5" in heard(text, time="Zinc")[1]
    assert list(followed(text, time="Zinc")) == [f"--ignore {column}"]


@pytest.mark.parametrize(
    ("codes", "offered"),
    [
        (["death", "censor", "relapse"], ["death,relapse"]),
        (["replacement", "end"], []),
        (["death", "censored", "withdrawn"], []),
        (["0", "1", "2"], ["1", "2", "1,2"]),
    ],
)
def test_codes_are_listed_and_none_that_may_be_censoring_is_offered_as_a_failure(codes, offered):
    text = "time,event|" + "|".join(f"{10 + row},{code}" for row, code in enumerate(codes))
    assert f"Its codes are {', '.join(sorted(codes))}." in heard(text)[1]
    assert [flags.split()[-1] for flags in followed(text)] == offered


def test_a_suggestion_answers_the_next_question_too_or_names_what_is_in_its_way():
    assert "--time wear --censored cens" in followed("wear,load,cens|5.5,3.1,1|8.5,2.2,0|9.5,4.4,1")
    spoiled = "size,rfstime,status|" + "|".join(f"{3.5 + k},{7 * k},1" for k in range(9))
    assert "line 2: 'rfstime' is '0'" in heard(spoiled)[1] and not followed(spoiled)


NAMES = "time start stop time1 time2 lower upper day1 day2 status cens Event n failures lost TrunTime ND a b"
COLUMNS = [
    *([5, 8, 9, 12], [7, 9, 15, 30], [0, 2, 3, 3], [1.5, 2.5, 0.5, 4.5], [50, 50, 50, 50], [5, 9, "inf", 12]),
    *(
        [1, 0, 1, 1],
        [1, 2, 2, 1],
        [0, 1, 2, 3],
        [0, 0, 0, 0],
        ["left", "right"] * 2,
        ["x", "y", "censored", "x"],
    ),
]


@given(st.randoms(use_true_random=True))
def test_whatever_is_suggested_for_any_table_gives_a_sample(random):
    for _ in range(12):
        names = random.sample(NAMES.split(), random.randint(2, 4))
        lines = [names, *zip(*(random.choice(COLUMNS) for _ in names))][random.random() < 0.1 :]
        text = "|".join(",".join(map(str, line)) for line in lines)
        for flags, sample in followed(text).items():
            reads_a_flag = re.search("--(event|censored|left-censored)", flags)
            assert not reads_a_flag or set(sample.rows) not in ({"right"}, {"left"}), (text, flags)


SIGNED = gx.Sample(lower=[0, 1.5, 100, 7], upper=[0.5, 1.5, INF, 7])


@pytest.mark.parametrize(
    "text",
    [
        "conc|<0.5|1.5|>100|7",
        "<0.5|1.5|>100|7",
        "site;conc|a;< 0,5|b;1,5|c;> 100|d;7",
        "time|≤0.5|1.5|>=100|7",
        "<0.5, 1.5, >100 and 7.",
        "< 0.5 1.5 100+ 7",
        "time,censored|<0.5,1|1.5,0|>100,1|7,0",
        "time,event|<0.5,1|1.5,1|100,0|7,1",
        "time,nondetect|<0.5,1|1.5,0|>100,0|7,0",
        "lower,upper|,<0.5|1.5,1.5|>100,|7,7",
        "lower,upper|<0.5,<0.5|1.5,1.5|>100,>100|7,7",
        "lower,upper|<0.5,|1.5,1.5|,>100|7,7",
    ],
)
def test_a_cell_with_a_sign_is_censored(text):
    assert rows(read(text)) == rows(SIGNED)


def test_so_it_is_in_a_frame_and_a_sample_but_not_against_its_flag():
    cells = ["<0.5", 1.5, ">100", "7"]
    assert rows(gx.read(pd.DataFrame({"time": cells}), quiet=True)) == rows(gx.Sample(cells)) == rows(SIGNED)
    for text in ("time,event|2,1|>9,1", "time,censored|<2,1|3,1|9,0", "time|2|<LOD", "time,count|2,1|3,>2"):
        with pytest.raises(gx.DataError, match="line 3"):
            read(text)


ENDS = st.sampled_from([0, 2, 5, -1, np.nan, INF])
UNITS = st.one_of(
    st.fixed_dictionaries({"lower": ENDS, "upper": ENDS}, optional={"entry": ENDS, "cutoff": ENDS}),
    st.fixed_dictionaries(
        {"time": ENDS, "event": st.integers(0, 1)}, optional={"entry": ENDS, "removed": st.integers(0, 2)}
    ),
)


def outcome(make):
    try:
        return rows(make())
    except gx.DataError:
        return None


@given(st.lists(UNITS, min_size=8, max_size=8))
def test_a_row_means_the_same_in_a_file_a_frame_and_a_sample(units):
    sound = {"lower": 3, "upper": 3, "time": 3, "event": 1, "entry": 0, "cutoff": 9, "removed": 0}
    for unit in units:
        frame = pd.DataFrame({name: [sound[name], value] for name, value in unit.items()})
        expected = outcome(lambda frame=frame: gx.Sample(**frame))
        assert outcome(lambda frame=frame: gx.read(frame, quiet=True)) == expected
        assert outcome(lambda frame=frame: read(frame.to_csv(index=False, na_rep="NA"))) == expected


def test_a_row_that_says_nothing_is_left_out_of_a_sample():
    assert rows(gx.Sample(lower=[0, 3], upper=[INF, 3])) == rows(gx.Sample([3]))
    assert rows(gx.Sample([0, 3], event=[0, 1], removed=[4, 0])) == rows(gx.Sample([3]))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("time\tz|5\t1,5|8\t2,25", [1.5, 2.25]),
        ("time;z|5,5;1.500|8;2.250", [1500, 2250]),
        ('time,z|5.5,"1,500"|8,"2,250"', [1500, 2250]),
        ("time,z|5,3+|8,3", ["3+", "3"]),
        ("time,z|5,<50|8,>70", ["<50", ">70"]),
    ],
)
def test_a_covariate_has_the_files_decimal_mark_and_no_censoring(text, values):
    assert read(text).covariates["z"].tolist() == values


def test_a_comma_that_nothing_explains_is_not_made_a_level():
    text, model = "time\tz|5\t1,500|8\t2,250", gx.regression(gx.Exponential, lam="z")
    with pytest.raises(gx.DataError, match="decimals or thousands"):
        gx.mle(model, read(text))
    assert read(text, decimal=",").covariates["z"].tolist() == [1.5, 2.25]


def test_collected_warnings_are_not_issued_and_other_threads_keep_theirs():
    with pytest.warns(UserWarning) as issued, collecting() as collected:
        gx.read("time,n\n3,5\n4,3", quiet=True)
        other = threading.Thread(target=warn, args=["elsewhere", UserWarning])
        other.start()
        other.join()
    assert [str(warning.message) for warning in issued] == ["elsewhere"]
    assert len(collected) == 1 and "--count n" in collected[0]
