import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from made_results import ODD_NAMES, made_calibration
from same_records import assert_same

from micmap import InputError
from micmap.formats.names import tidy
from micmap.formats.tables import is_table, read_arrivals, write_arrivals
from micmap.formats.tables.table import table_text
from micmap.records import Arrivals

TRICKY = [
    "001",
    "2",
    "1.5",
    "NA",
    "event",
    "x",
    "y",
    "z",
    "start",
    "end",
    "a (ms)",
    "n_s",
    "# 1",
    "a;b",
    "alternative_x",
]
names = st.sampled_from(ODD_NAMES + TRICKY) | st.text(
    st.characters(exclude_categories=["C"]), min_size=1, max_size=5
).map(tidy).filter(bool)


@st.composite
def arrival_tables(draw):
    mics = draw(st.lists(names, min_size=2, max_size=5, unique=True))
    shape = (draw(st.integers(1, 4)), len(mics))
    times = draw(arrays(float, shape, elements=st.floats(-1e9, 1e9) | st.just(np.nan)))
    optional = st.none() | arrays(float, shape, elements=st.floats(0, 9))
    return Arrivals.from_times(
        times, mics, draw(optional), alternatives=draw(optional), direct_db=draw(optional)
    )


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=250)
@given(arrival_tables())
@example(Arrivals.from_times([[1, 2]], ["x", "alternative_x"], alternatives=[[3, 4]]))
@example(Arrivals.from_times([[1, 2]], ["direct_db_x", "x"], direct_db=[[3, 4]]))
def test_any_table_comes_back_exactly(tmp_path, arrivals):
    write_arrivals(arrivals, tmp_path / "arrivals.csv")
    assert_same(read_arrivals(tmp_path / "arrivals.csv"), arrivals)


def test_weights_are_written_only_when_they_say_something(tmp_path):
    path = tmp_path / "arrivals.csv"
    write_arrivals(Arrivals.from_times([[0.5, np.nan]]), path)
    assert path.read_text() == "mic01,mic02\n0.5,\n"
    write_arrivals(Arrivals.from_times([[0.5, np.nan]], weights=[[2, 1]]), path)
    assert path.read_text() == "mic01,mic02,weight_mic01,weight_mic02\n0.5,,2.0,0.0\n"


@pytest.mark.parametrize(
    ("content", "mic_names"),
    [
        ("1,2,3\n0.5,0.25,0.75\n", ["1", "2", "3"]),
        (",0,1,2\n0,0.5,0.25,0.75\n", ["0", "1", "2"]),
        ("Lab\n101;102;103\n0,5;0,25;0,75\n", ["101", "102", "103"]),
        ("event,a,b,c\nclap one,0.5,0.25,0.75\n", ["a", "b", "c"]),
        ("a (ms),b (ms),c (ms)\n500,250,750\n", ["a", "b", "c"]),
        ("a_ms,b_ms,c_ms\n500,250,750\n", ["a", "b", "c"]),
        ("a,b,c\nms,ms,ms\n500,250,750\n", ["a", "b", "c"]),
        ("mic_n,mic_s,mic_m\n0.5,0.25,0.75\n", ["mic_n", "mic_s", "mic_m"]),
        ("0.5 0.25 0.75\n", ["mic01", "mic02", "mic03"]),
    ],
)
def test_headers_of_other_programs(table_file, content, mic_names):
    arrivals = read_arrivals(table_file(content))
    assert arrivals.mic_names == mic_names
    np.testing.assert_allclose(arrivals.times, [[0.5, 0.25, 0.75]])


@pytest.mark.parametrize(("scale", "unit"), [(1, None), (1000, "milliseconds"), (48000, "samples")])
def test_times_in_another_unit_are_pointed_out(table_file, scale, unit):
    arrivals, remarks = made_calibration().arrivals, []
    read_arrivals(
        table_file(table_text(arrivals.mic_names, scale * arrivals.times)), remarks.append
    )
    assert [f"look like {unit}" in remark.text for remark in remarks] == ([True] if unit else [])


@pytest.mark.parametrize(
    ("content", "remark"),
    [
        ("0.5,0.25\n", "has no header"),
        ("a,b,c\n0.5,0.25,0.5\n0.5,0.25\n", "end early.*: 3"),
        ("a,b,who\n0.5,0.25,me\n", "'who' was not taken for a microphone"),
        ("time,a,b\n1.5,0.5,0.25\n", "'time' was not taken for a microphone"),
    ],
)
def test_a_guess_is_announced(table_file, content, remark):
    with pytest.raises(RuntimeError, match=remark):
        read_arrivals(table_file(content), report=fail)


def fail(message):
    raise RuntimeError(message)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,b,a\n0.5,0.2,0.1\n", "more than one column is headed a"),
        ("a,,c\n0.5,0.2,0.1\n", "column 2 has no heading"),
        ("a (samples),b (samples)\n480,500\n", "is in samples"),
        ("a,b,weight_a,weight_b\n0.5,0.2,1,-1\n", "line 2: a weight is missing or negative"),
        ("name,x,y,z\na,1,2,3\n", "table of positions"),
        ("start,end\n1,2\n", "table of events"),
        ("a\n0.5\n0.7\n", "only one column"),
        ("event,a\n1,0.5\n", "a column of arrival times for each microphone"),
    ],
)
def test_refusals(table_file, content, cause):
    with pytest.raises(InputError, match=cause):
        read_arrivals(table_file(content))


def test_tables_are_told_from_audio(tmp_path):
    (tmp_path / "day.csv").mkdir()
    assert is_table("A.CSV") and is_table("a.tsv")
    assert not is_table("a.wav") and not is_table(tmp_path / "day.csv")


def test_measured_tables_draw_no_remark(public_data):
    for path in public_data.glob("*/arrivals*.csv"):
        expected = np.genfromtxt(path, delimiter=",", skip_header=1)
        np.testing.assert_array_equal(read_arrivals(path, report=fail).times, expected)


@pytest.mark.parametrize(
    "text", ["mic,e1,e2\nleft,1.5,2.5\nright,1.6,2.6\n", "clap,channel,toa\n1,1,1.5\n1,2,1.6\n"]
)
def test_a_table_with_the_microphones_down_a_column_is_refused(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match="give each microphone a column"):
        read_arrivals(tmp_path / "t.csv")


@pytest.mark.parametrize(("first", "names"), [("134", ["a1", "a2"]), ("000", ["try", "a1", "a2"])])
def test_an_index_with_deleted_rows_is_no_microphone_but_a_reference_is(tmp_path, first, names):
    (tmp_path / "t.csv").write_text("try,a1,a2\n" + "".join(f"{k},0.1,0.2\n" for k in first))
    assert read_arrivals(tmp_path / "t.csv").mic_names == names


def test_microphones_named_like_another_table_come_back(tmp_path):
    write_arrivals(Arrivals.from_times([[0.1, 0.2]], ["start", "end"]), tmp_path / "t.csv")
    assert read_arrivals(tmp_path / "t.csv").mic_names == ["start", "end"]


def test_two_whole_times_that_count_up_are_not_an_index(table_file):
    assert read_arrivals(table_file("a,b\n1,1.5\n2,2.5\n")).mic_names == ["a", "b"]
