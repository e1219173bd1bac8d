"""Files of requests, and loads that vary with time."""

import csv
from collections import Counter
from itertools import islice

import pytest

from backstop.studies.experiments.file import load_experiment
from backstop.studies.experiments.online import play
from tests.support import backstop
from topologies.errors import InputError

NETWORK = """\
topology:
  nodes: {"=west": {}, middle: {cpu: 4, availability: 0.99}, east: {}}
  links: [["=west", middle], [middle, east]]
functions: {fw: {kind: firewall, cpu: 2}, "@deep, scan": {kind: ids, cpu: 1}}
placement: {survive_single_failures: false}
"""
REPLAY = "workload: {from: requests.csv, failures: false}\nsweep: {seed: 1}\n"
REQUESTS = """\
name,arrival,lifetime,from,to,through,bandwidth
a,0,10,=west,east,fw,10
b,2,4,=west,east,fw,20
c,4,9,=west,east,fw,30
d,6,1,middle,east,fw,2.5
"""


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def experiment(folder, requests=REQUESTS, workload=REPLAY):
    (folder / "requests.csv").write_text(requests)
    (folder / "e.yaml").write_text(NETWORK + workload)
    return folder / "e.yaml"


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_each_request_gets_its_verdict_revenue_and_cost(tmp_path):
    file, written, summary = experiment(tmp_path), tmp_path / "out.csv", tmp_path / "summary.csv"
    done = backstop("experiment", file, "--requests-csv", written, "--csv", summary)
    assert done.returncode == 0, done.stderr
    rows = rows_of(written)
    assert [(row["name"], row["verdict"], float(row["revenue"]), float(row["cost"])) for row in rows] == [
        ("a", "accepted", 22, 22),
        ("b", "accepted", 42, 42),
        ("c", "refused", 0, 0),
        ("d", "accepted", 7, 4.5),
    ]
    assert "the servers are too full" in rows[2]["reason"] and rows[0]["from"] == "'=west"
    [means] = rows_of(summary)
    assert float(means["revenue"]) == (8 * 22 + 4 * 42 + 7) / 8
    assert float(means["cost"]) == (8 * 22 + 4 * 42 + 4.5) / 8
    refused = backstop("experiment", file, "--requests-csv", tmp_path / "requests.csv")
    assert "file of requests itself" in refused.stderr and (tmp_path / "requests.csv").read_text() == REQUESTS


def test_a_replay_of_a_whole_sweep_gives_the_same_rows_and_figures(tmp_path):
    drawn = (
        'services: {-web: {through: ["@deep, scan", fw], bandwidth: [1, 9], max_delay: 1s},'
        " bare: {through: []}}\n"
        "workload: {arrivals: 8}\nsweep: {load: [1, 3], target: [0.9, 0.999], seed: 1-2}\n"
    )
    figures = []
    for workload, name in ((drawn, "first.csv"), ("workload: {from: first.csv}\n", "second.csv")):
        outputs = ("--requests-csv", tmp_path / name, "--runs-csv", tmp_path / "runs.csv")
        done = backstop("experiment", experiment(tmp_path, workload=workload), "--jobs", 1, *outputs)
        assert done.returncode == 0, done.stderr
        figures.append([row | {"seconds": 0, "ms_per_arrival": 0} for row in rows_of(tmp_path / "runs.csv")])
    assert figures[0] == figures[1] and len(figures[0]) == 8
    rows = rows_of(tmp_path / "first.csv")
    assert rows == rows_of(tmp_path / "second.csv") and len(rows) == 4 * (8 + 3) + 4 * (8 + 9)
    assert {row["verdict"] for row in rows} == {"accepted", "refused"}


@pytest.mark.parametrize(
    "text",
    [
        "My requests\n\n" + REQUESTS.replace(",", ";").replace("2.5", "2,5") + ";;;;;;\n",
        REQUESTS.replace(",", "\t").replace("from\tto", "Source\tTarget") + "# the end\n",
        "name,arrival (min),lifetime,from,to,through,bandwidth [kbit/s]\nd,360,1,middle,east,fw,2500\n"
        "a,0.0e+00,10,=west,east,fw,10Mbit/s\nb,2h,4,=west,east,[fw],20000\nc,240,9,'=west,east,fw,3e4\n",
    ],
)
def test_other_spellings_give_the_same_requests(tmp_path, text):
    [plain] = load_experiment(experiment(tmp_path)).runs
    assert load_experiment(experiment(tmp_path, text)).runs == [plain]


def test_the_experiment_may_count_only_some_of_the_requests(tmp_path):
    workload = REPLAY.replace("failures", "warm_up: 1, arrivals: 2, failures")
    result = play(load_experiment(experiment(tmp_path, workload=workload)).runs[0])
    assert (result.arrivals, result.accepted, result.hours) == (2, 1, 4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lifetime", "stay", "requests.csv:1: the header lacks lifetime"),
        ("bandwidth", "bandwith", "requests.csv:1: .*did you mean 'bandwidth'"),
        ("bandwidth", "dst", "two columns give `to`"),
        ("b,2,4", "b,-2,4", "requests.csv:3: arrival"),
        ("b,2,4", "b,2,", "requests.csv:3: lifetime"),
        ("b,2,4", "a,2,4", "requests.csv:3: name: 'a' is used twice"),
        ("middle,east", "midle,east", "requests.csv:5: from: unknown node .*'middle'"),
        ("fw,20", "fw nta,20", "requests.csv:3: through: unknown function 'nta'"),
        ("2.5", "2,5", "requests.csv:5: row: more cells"),
        ("30\nd,6,1", '1.000\nd,6,"1,5"', "requests.csv:4: bandwidth: '1.000' is ambiguous"),
        (",fw,2.5", "", "requests.csv:5: row: it has 5 cells"),
        (REQUESTS.partition("\n")[2], "", "no requests under the header"),
        ("failures: false", "load: 3", "workload.load: the requests in `from` settle"),
        ("failures: false", "arrivals: 5", "the file has 4 requests"),
        ("seed: 1", "load: 3", "no requests have load 3"),
        ("from: requests", "from: gone", "gone.csv: cannot read"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load_experiment(experiment(tmp_path, REQUESTS.replace(old, new), REPLAY.replace(old, new)))


def test_arrivals_follow_the_profile_and_keep_the_mean_load(tmp_path):
    workload = (
        "services: {web: {through: [fw]}}\nworkload: {load: 5, lifetime: 1h, profile: [1, 0, 3], period: 1d}"
    )
    run = load_experiment(experiment(tmp_path, workload=workload)).runs[0]
    hours = [arrival.start for arrival in islice(run.requests(), 6000)]
    assert Counter(hour % 24 // 8 for hour in hours) == pytest.approx({0: 1500, 2: 4500}, rel=0.06)
    assert hours == sorted(hours) and hours[-1] == pytest.approx(6000 / 5, rel=0.05)
