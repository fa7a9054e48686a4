import pytest

from epdg_client.base.errors import InputError
from epdg_client.lab.network.trace_file import read_trace


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return read_trace(str(tmp_path / "t.csv"))

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "time,delay,loss\n0,0.015,0\n2.5,,0.05\n",
        "A walk\r\n\r\nTime (s);RSSI;Delay (ms);Loss %\r\n0;-50;15;0\r\n;;;\r\n2,5;-70;15;5\r\n",
        "loss\tdelay\ttime_ms\n0%\t15 ms\t1000\n# The door.\n5%\t15ms\t3500",
    ],
)
def test_every_spelling_gives_the_same_rows(read, text, encoding):
    rows = (0, {"delay": 0.015, "loss": 0}), (2.5, {"delay": 0.015, "loss": 0.05})
    assert read(text, encoding) == rows


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("0,0.1\n", "no line names the column time"),
        ("time,loss\n", "no values"),
        ("time,loss,dealy\n0,0,0\n", "nearest is delay"),
        ("time,delay_us\n0,1\n", "unit of the column"),
        ("time,delay,delay_ms\n0,1,1\n", "two columns"),
        ("time,delay\n0,15\n", "line 2: the delay is '15', but .* end in ms"),
        ("time,loss\n0,0,5\n", "more cells"),
        ("time,loss\n,0\n", "no time"),
        ("time,loss\n#N/A,0\n1,0\n", "line 2: the time is '#N/A'"),
        ("loss,time\n0,0\n#DIV/0!,1\n", "line 3: the loss is"),
        ("time,loss\n2,0\n1,0\n", "line 3: its time is before"),
        ("time;delay_ms\n0;1,200\n", "thousands"),
    ],
)
def test_a_mistake_is_named(read, text, said):
    with pytest.raises(InputError, match=said):
        read(text)
