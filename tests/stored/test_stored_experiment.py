"""An experiment of version 1 keeps its runs, and its seeds keep their requests."""

from pathlib import Path

from backstop.studies.experiments.file import load_experiment


def test_an_experiment_of_version_1_opens_whole():
    runs = load_experiment(Path(__file__).with_name("experiment-1.yaml")).runs
    assert len(runs) == 18 and (runs[-1].load, runs[-1].arrivals, runs[-1].warm_up) == (40, 100, 120)
    first = next(runs[0].requests())
    assert (first.chain.name, first.chain.source, first.chain.max_delay) == ("voice-1", "Katowice", 20)
    assert (round(first.start, 6), round(first.end, 6)) == (50.259191, 119.466795)
