import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from topologies import quantities as q


@pytest.mark.parametrize(
    ("read", "value", "spellings"),
    [
        (
            q.bandwidth,
            1000,
            "1 Gbps|1GBPS|1gbit/s|1G|1 Gb/s|1e3|1E+3|1_000|1 000|1,000,000 kbps|1e9 bps|１０００",
        ),
        (q.milliseconds, 0.5, "500us|500 µs|500μs|0.5|.5ms|0,5 MS|5e-4s"),
        (q.hours, 48, "48|48H|2 days|2880min|048"),
        (q.seconds, 90, "90|1.5min|90000ms"),
        (q.availability, 0.999, "99.9%|99,9 %|0.999|0,999|9.99e-1"),
        (q.availability, 0.99999, "99.999%|99,999%"),
    ],
)
def test_spellings(read, value, spellings):
    assert {read(text) for text in spellings.split("|")} == {value}


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (q.availability, "99.9", "did you mean 99.9%"),
        (q.availability, "0", "above 0"),
        (q.bandwidth, "1,000", "write 1000 or 1.000"),
        (q.bandwidth, "10 MB/s", "bytes or bits"),
        (q.bandwidth, "4ms", "not a bandwidth"),
        (q.milliseconds, "-1", "negative"),
        (q.number, ".inf", "not a number"),
        (q.number, "1e999", "too large"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@settings(derandomize=True, database=None, deadline=None)
@given(st.floats(-1e15, 1e15))
def test_any_float_reads_back(value):
    assert q.number(repr(value)) == value
