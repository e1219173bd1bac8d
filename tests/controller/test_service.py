"""One process never runs two controllers."""

from pathlib import Path
from types import SimpleNamespace

from controller.runtime import service
from controller.runtime.source import Source
from controller.support.events import Events
from controller.support.framework import hub


def test_the_election_starts_no_second_controller_while_a_lab_restarts_the_first(monkeypatch):
    started = []

    def lead(generation):
        hub.sleep(0.3)  # as reading the state from etcd does; the election takes its next step meanwhile
        started.append(generation)
        process._controller = SimpleNamespace(setup=SimpleNamespace(generation=generation), close=list)

    announcement = Source(SimpleNamespace(discovery=True), Path("lab.yaml"), "lab")
    monkeypatch.setattr(service, "announced", lambda *_: announcement)
    monkeypatch.setattr(service, "Worker", lambda: SimpleNamespace(close=list))
    process = object.__new__(service.Service)
    vars(process).update(
        _settings=SimpleNamespace(lab_socket=None, scenario=None),
        _source=Source(None),
        _events=Events(),
        _worker=service.Worker(),
        _changing_term=hub.Semaphore(),
        _closed=False,
        _lead=lead,
    )
    lead(7)
    election = hub.spawn(process._stand, SimpleNamespace(step=lambda: True, generation=7))
    process._follow_lab(switch_connects=False)
    process._closed = True
    hub.joinall([election])
    assert started == [7, 7]
