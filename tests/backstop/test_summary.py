"""The summary of trials, and the order and resuming of a sweep's."""

import re
from pathlib import Path

import numpy as np
import pytest

import backstop
from backstop.harness import campaign
from backstop.harness.summary import NO_END, grouped, median_interval, summarise
from backstop.reports import _paper, plotting

DIAMOND = Path(__file__).parents[2] / "mininet_scenarios/scenarios/diamond.yaml"


def trial(failure, *outages, **more):
    chains = {
        f"c{number}": {"outage_ms": outage, "recovered": outage is not None, "touched": True, "lost": 1}
        for number, outage in enumerate(outages)
    }
    return {"failure": failure, "chains": chains, **more}


def result(*trials):
    return {"recovery": "in-switch", "strategy": "auto", "trials": trials}


@pytest.mark.parametrize(("count", "law"), [(3, "normal"), (6, "lognormal"), (30, "lognormal")])
def test_the_interval_holds_the_true_median_in_95_of_100_samples(count, law):
    samples = getattr(np.random.default_rng(1), law)(5, 1, (2000, count))
    truth = 5 if law == "normal" else np.exp(5)
    held = np.mean([low <= truth <= high for low, high in map(median_interval, samples.tolist())])
    assert 0.935 < held < 0.985


def test_a_trial_counts_once_and_an_unrecovered_one_counts_as_the_longest():
    trials = [trial("link:a,b", 1, outage) for outage in (10, 20, 30, 40, None, None)]
    link, several = summarise(result(*trials, trial("switch:a+silent-link:a,b", None)))
    assert list(link.values()) == ["link", "in-switch", "auto", 6, 2, 35, 10, None]
    assert list(several.values()) == ["switch+silent-link", "in-switch", "auto", 1, 1, None, None, None]


@pytest.mark.parametrize("draw", [_paper.summary, _paper.distribution])
@pytest.mark.parametrize("outages", [(0, 0), (None,), (5, 900, None)])
def test_a_plot_is_a_column_wide(draw, outages):
    groups = grouped(result(*(trial("link:a,b", outage) for outage in outages)))
    assert groups["link", "in-switch", "auto"].count(NO_END) == outages.count(None)
    with plotting.styled():
        pdf = plotting.image(draw(groups), "pdf")
    assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) < 3.5 * 72 and b"/Type3" not in pdf


def test_a_sweep_takes_turns_and_goes_on_where_it_stopped(tmp_path, monkeypatch):
    made, interrupted_at = [], [3]

    class Lab:
        def __init__(self, file, recovery, **_):
            self.recovery = recovery

        def trials(self, specs, **_):
            [spec] = specs
            if len(made) in interrupted_at:
                raise KeyboardInterrupt(interrupted_at.pop())
            made.append((self.recovery, spec))
            yield trial(spec, len(made))

        def __enter__(self):
            return self

        __exit__ = repair = stats = ask_agent = lambda *_: None

    def sweep():
        scenario = backstop.load_scenario(DIAMOND)
        settings = [campaign.Setting(name, backstop.solve(scenario), "xy") for name in "AB"]
        with campaign.Campaign(DIAMOND, scenario, {}, "udp", False).run(settings, 2) as found:
            return [(each["recovery"], each["failure"]) for each in found["trials"]]

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(campaign, "Deployment", Lab)
    with pytest.raises(KeyboardInterrupt):
        sweep()
    assert sweep() == made == [("A", "x"), ("A", "y"), ("B", "x"), ("B", "y")] * 2
    sweep()
    assert len(made) == 16  # a sweep that has ended leaves nothing to reuse
