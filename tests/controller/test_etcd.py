"""The election and the store against a real etcd: lost members, refusals, login, TLS and history."""

import os
import pickle
import signal
import socket
import subprocess
import zlib
from base64 import b64decode, b64encode
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import pytest

from backstop.harness.controller_process import ControllerProcess
from backstop.harness.local_etcd import LocalEtcd
from controller.runtime.cluster import etcd as etcd_module
from controller.runtime.cluster.election import Election
from controller.runtime.cluster.etcd import Etcd, EtcdError, EtcdStore
from controller.runtime.store import decode, encode
from tests.controller.web.support import planned_grid
from tests.support import wait_for
from topologies.errors import InputError

pytestmark = [
    pytest.mark.needs("etcd", "openssl"),
    pytest.mark.filterwarnings("ignore:::dns.*", "ignore:::futurist.*"),  # both come with eventlet
]


@contextmanager
def local_cluster(folder, size=3):
    """Running members of one cluster."""
    members = [LocalEtcd(folder, name=f"etcd{number}") for number in range(size)]
    with ExitStack() as stack:
        for member in members:
            member.members = members
            member.launch()
            stack.push(member)
        for member in members:
            member.wait_ready()
        yield members


@pytest.fixture
def raw(monkeypatch):
    """The store takes bytes for a state, so that a test can choose their size."""
    monkeypatch.setattr(etcd_module, "encode", bytes)
    monkeypatch.setattr(etcd_module, "decode", lambda data, _where: data)


def retried(action):
    """As the controller does: etcd may be between two leaders of its own, or the machine busy."""

    def attempt():
        with suppress(EtcdError):
            return [action()]

    return wait_for(attempt, "etcd to answer")[0]


def refusal(action):
    """The message with which etcd turns an action down, once it answers at all."""

    def attempt():
        with pytest.raises(EtcdError) as caught:
            action()
        return None if str(caught.value).endswith("does not answer") else str(caught.value)

    return wait_for(attempt, "a refusal")


def elected(etcd):
    election = Election(etcd)
    wait_for(lambda: retried(election.step), "the election")
    return election


def store_in(etcd):
    """A store whose leader key has no lease, so that a slow test cannot lose it."""
    retried(lambda: etcd.put_if(0, "leader", b"test"))
    return EtcdStore(etcd, int(retried(lambda: etcd.get("leader"))["create_revision"]))


@pytest.fixture(scope="module")
def members(tmp_path_factory):
    with local_cluster(tmp_path_factory.mktemp("members")) as running:
        yield running


@pytest.fixture(scope="module")
def single(tmp_path_factory):
    with LocalEtcd(tmp_path_factory.mktemp("single")) as running:
        yield running


@pytest.mark.parametrize("how", ["frozen", "killed"])
@pytest.mark.parametrize("number", range(3))
def test_with_any_one_member_lost_a_leader_is_elected_and_replaced(members, raw, number, how):
    listed = members[number:] + members[:number]  # the lost one is listed first, which is the worst case
    etcd, lost = Etcd.parse(",".join(member.url for member in listed) + f"/{how}{number}"), listed[0]

    def lead_and_save(state):
        election = elected(etcd)
        with suppress(InputError):  # on a busy machine the lease may have run out
            EtcdStore(etcd, election.generation).save(state)
            return election

    lost.process.send_signal(signal.SIGSTOP) if how == "frozen" else lost.stop()
    try:
        first = wait_for(lambda: lead_and_save(b"first"))
        with suppress(EtcdError):
            first.resign()
        second = elected(etcd)
        assert second.generation > first.generation
        assert retried(EtcdStore(etcd, second.generation).load) == b"first"
        with pytest.raises(InputError, match="another controller leads"):
            retried(lambda: EtcdStore(etcd, first.generation).save(b"stale"))
    finally:
        lost.process.send_signal(signal.SIGCONT) if how == "frozen" else lost.launch()
        lost.wait_ready()


def log_once_leading(folder, environment):
    """Run a real controller, with no switches, until it leads."""

    def leads():
        assert controller.running, controller.log()
        with suppress(OSError):
            return controller.call("status")["role"] == "leader"

    alone = {"BACKSTOP_HTTP": "off", "BACKSTOP_LAB_SOCKET": str(folder / "lab.sock")}
    with ControllerProcess(folder, environment | alone) as controller:
        controller.start()
        wait_for(leads, "the controller to lead", 120)
        return controller.log()


def test_a_controller_comes_to_lead_with_the_first_listed_member_frozen(members, tmp_path):
    members[0].process.send_signal(signal.SIGSTOP)
    try:
        log_once_leading(tmp_path, {"BACKSTOP_ETCD": ",".join(member.url for member in members)})
    finally:
        members[0].process.send_signal(signal.SIGCONT)


def test_a_silent_member_is_not_waited_for_again(single):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        etcd = Etcd.parse(f"127.0.0.1:{silent.getsockname()[1]},{single.url}")
        for _ in range(10):
            etcd.get("leader", timeout=3)
        silent.setblocking(False)
        silent.accept()[0].close()
        with pytest.raises(BlockingIOError):
            silent.accept()


def test_resigning_frees_the_leader_key_at_once(single):
    etcd = Etcd.parse(f"{single.url}/resign")
    lease = retried(lambda: etcd.call("lease/grant", TTL=600))["ID"]
    election = Election(etcd)
    election._lease = lease  # a long one, which cannot simply have run out
    retried(lambda: etcd.put_if(0, "leader", b"test", lease))
    assert retried(election.step) and not retried(Election(etcd).step)
    with suppress(EtcdError):
        election.resign()
    wait_for(lambda: retried(lambda: etcd.get("leader")) is None)


def test_a_write_that_arrives_late_does_not_undo_a_newer_one(single, raw, monkeypatch):
    store, call, writes = store_in(Etcd.parse(f"{single.url}/late")), Etcd.call, []

    def recording(self, method, timeout=3, **body):
        writes.extend([body] * ("compare" in body))
        return call(self, method, timeout, **body)

    monkeypatch.setattr(Etcd, "call", recording)
    for state in (b"old", b"new"):
        store.save(state)
    store.etcd.call("kv/txn", **writes[0])
    assert store.load() == b"new"


def test_a_write_whose_answer_was_lost_is_not_taken_for_a_lost_election(single, raw, monkeypatch):
    store, put_if = store_in(Etcd.parse(f"{single.url}/twice")), Etcd.put_if

    def sent_twice(*arguments, **options):
        monkeypatch.setattr(Etcd, "put_if", put_if)
        put_if(*arguments, **options)
        return put_if(*arguments, **options)

    monkeypatch.setattr(Etcd, "put_if", sent_twice)
    store.save(b"state")
    assert store.load() == b"state"


def test_a_write_that_gets_no_answer_is_called_doubtful():
    with socket.create_server(("127.0.0.1", 0)) as closed:
        etcd = Etcd.parse(f"127.0.0.1:{closed.getsockname()[1]}")
    with pytest.raises(EtcdError, match="may still take effect"):
        etcd.put_if(1, "state", b"")


def test_a_stored_state_comes_back_whole_through_a_pickled_store(single):
    state = decode(Path("tests/stored/state-1.json").read_bytes(), "state-1.json")
    store = store_in(Etcd.parse(f"{single.url}/pickled"))
    retried(lambda: pickle.loads(pickle.dumps(store)).save(state))
    assert etcd_module.encode(retried(store.load)) == etcd_module.encode(state)


def test_a_state_that_was_stored_whole_opens_and_is_replaced(single):
    document = Path("tests/stored/state-1.json").read_bytes()
    store, state = store_in(Etcd.parse(f"{single.url}/whole")), decode(document, "state-1.json")
    retried(lambda: store.etcd.put_if(store.generation, "state", zlib.compress(document)))
    assert retried(store.load) == state
    retried(lambda: store.save(replace(state, lab="another")))
    assert retried(store.load) == replace(state, lab="another")


def test_a_small_change_to_a_large_state_is_a_small_write(single):
    scenario, plan = planned_grid(10, 200)
    state = replace(
        decode(Path("tests/stored/state-1.json").read_bytes(), ""),
        declared=scenario,
        scenario=scenario,
        home=plan,
        plan=plan,
    )
    store, written = store_in(Etcd.parse(f"{single.url}/small")), {}
    for gone in [0, 1, 2, 3, 150, 151]:
        chains = dict(list(plan.chains.items())[gone:])
        changed = replace(state, plan=replace(plan, chains=chains), active=dict.fromkeys(list(chains)[:9], 1))
        retried(lambda changed=changed: store.save(changed))
        assert encode(retried(store.load)) == encode(decode(encode(changed), ""))
        for name in ("state", "base"):
            found = retried(lambda name=name: store.etcd.get(name))
            written[name, found["version"]] = len(b64decode(found["value"]))
    assert sum(written.values()) < 1.2 * len(zlib.compress(encode(state)))


@pytest.mark.parametrize(
    ("compact", "other", "is_compacted"),
    [
        ("", None, True),
        ("", "kept", False),
        ("", "deleted", False),
        ("off", None, False),
        ("on", "kept", True),
    ],
)
def test_by_default_no_other_programs_history_is_compacted(
    tmp_path, raw, monkeypatch, compact, other, is_compacted
):
    monkeypatch.setenv("BACKSTOP_ETCD_COMPACT", compact)
    with LocalEtcd(tmp_path) as server:
        store = store_in(Etcd.parse(server.url))
        theirs = b64encode(b"/app/key" if other == "kept" else b"/registry/key").decode()
        if other:
            retried(lambda: store.etcd.call("kv/put", 60, key=theirs, value=theirs))
        if other == "deleted":
            retried(lambda: store.etcd.call("kv/deleterange", 60, key=theirs))
        for number in range(25):
            retried(lambda number=number: store.save(b"%d" % number))
        assert retried(store.load) == b"24"

        def read_at(revision):
            return store.etcd.call("kv/range", key=theirs, revision=store.generation + revision)

        if is_compacted:
            assert "has been compacted" in refusal(lambda: read_at(15))
        else:
            assert bool(retried(lambda: read_at(1)).get("kvs")) == bool(other)


@pytest.mark.parametrize("megabytes", [1.7, 3])  # etcd refuses the first, and gRPC the second
def test_a_state_that_is_too_large_is_called_so_and_the_last_one_stays(single, raw, megabytes):
    store = store_in(Etcd.parse(f"{single.url}/size{megabytes}"))
    retried(lambda: store.save(b"small"))
    assert "--max-request-bytes" in refusal(lambda: store.save(os.urandom(int(megabytes * 2**20))))
    assert retried(store.load) == b"small"


def test_a_full_quota_is_called_so(tmp_path, raw):
    with LocalEtcd(tmp_path, "--quota-backend-bytes=500000") as server:
        store = store_in(Etcd.parse(server.url))
        assert "quota is full" in refusal(lambda: store.save(os.urandom(600_000)))


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")

    def make(name, subject, *options):
        new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        files = ["-keyout", f"{name}.key", "-out", f"{name}.crt", "-subj", subject]
        subprocess.run([*new.split(), *files, *options], cwd=folder, check=True, capture_output=True)

    signed = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    make("ca", "/CN=ca", "-addext", "keyUsage=keyCertSign")
    make("stranger", "/CN=stranger")
    make("server", "/O=etcd", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    make("client", "/O=backstop", *signed)
    return folder


@pytest.fixture(scope="module")
def secured(keys):
    """The environment for an etcd that asks for TLS, a client certificate and a password."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        url = f"https://127.0.0.1:{free.getsockname()[1]}"
    server = LocalEtcd(keys, f"--cert-file={keys}/server.crt", f"--key-file={keys}/server.key")
    server.flags += (f"--trusted-ca-file={keys}/ca.crt", "--client-cert-auth")
    server.flags += (f"--listen-client-urls={url},{server.url}",)
    with server:
        admin = Etcd.parse(server.url)
        first, last = (b64encode(key).decode() for key in (b"/backstop/", b"/backstop0"))
        admin.call("auth/role/add", 60, name="backstop")
        permission = {"permType": "READWRITE", "key": first, "range_end": last}
        admin.call("auth/role/grant", 60, name="backstop", perm=permission)
        admin.call("auth/role/add", 60, name="root")
        for user in ("root", "backstop", "guest"):
            admin.call("auth/user/add", 60, name=user, password="s3cret/@")
        for user in ("root", "backstop"):
            admin.call("auth/user/grant", 60, user=user, role=user)
        admin.call("auth/enable", 60)
        yield {
            "BACKSTOP_ETCD": url,
            "BACKSTOP_ETCD_USER": "backstop",
            "BACKSTOP_ETCD_PASSWORD": "s3cret/@",
            "BACKSTOP_ETCD_CACERT": f"{keys}/ca.crt",
            "BACKSTOP_ETCD_CERT": f"{keys}/client.crt",
            "BACKSTOP_ETCD_KEY": f"{keys}/client.key",
        }


def parse(monkeypatch, environment, **changes):
    environment = environment | {f"BACKSTOP_ETCD_{name}": value for name, value in changes.items()}
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    return Etcd.parse(environment["BACKSTOP_ETCD"])


def test_a_controller_leads_through_tls_and_a_login(secured, tmp_path):
    log = log_once_leading(tmp_path, secured | {"BACKSTOP_ETCD": secured["BACKSTOP_ETCD"] + "/real"})
    assert "s3cret" not in log and "Warning" not in log


def test_a_login_in_the_address_works_and_is_renewed_when_its_token_ends(secured, raw, monkeypatch):
    root = parse(monkeypatch, secured, USER="root")
    address = secured["BACKSTOP_ETCD"].replace("//", "//backstop:s3cret%2F%40@")
    store = store_in(parse(monkeypatch, secured | {"BACKSTOP_ETCD": address}, USER="", PASSWORD=""))
    retried(lambda: store.save(b"before"))
    root.call("auth/user/changepw", 60, name="backstop", password="s3cret/@")  # this ends the user's tokens
    retried(lambda: store.save(b"after"))
    assert retried(store.load) == b"after"
    assert "s3cret" not in repr(store)


def test_a_login_that_sees_only_our_keys_compacts_nothing(secured, raw, monkeypatch, caplog):
    store = store_in(parse(monkeypatch, secured | {"BACKSTOP_ETCD": secured["BACKSTOP_ETCD"] + "/confined"}))
    for number in range(12):
        retried(lambda number=number: store.save(b"%d" % number))
    assert retried(lambda: store.etcd.get("state", revision=store.generation + 1))
    assert "compacted" not in caplog.text


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"USER": "", "PASSWORD": ""}, "authentication is required"),
        ({"PASSWORD": "wrong"}, "authentication failed"),
        ({"USER": "guest"}, "permission denied"),
        ({"CACERT": "stranger.crt"}, "is not trusted: TLS certificate verify failed"),
        ({"CERT": "", "KEY": ""}, "TLS"),
        ({"CERT": "stranger.crt", "KEY": "stranger.key"}, "TLS"),
    ],
)
def test_a_refused_login_or_certificate_is_called_so(secured, keys, monkeypatch, changes, expected):
    monkeypatch.chdir(keys)
    assert expected in refusal(Election(parse(monkeypatch, secured, **changes)).step)


def test_the_wrong_scheme_is_called_a_matter_of_tls(secured, single):
    for address in (secured["BACKSTOP_ETCD"].replace("https", "http"), single.url.replace("http", "https")):
        assert "TLS" in refusal(Election(Etcd.parse(address)).step)


@pytest.mark.parametrize(
    ("address", "changes", "expected"),
    [
        ("http://me:s3cret@127.0.0.1", {}, "expected addresses"),
        ("127.0.0.1:1", {"USER": "me"}, "give both"),
        ("127.0.0.1:1", {"CERT": "client.crt"}, "give both"),
        ("127.0.0.1:1", {"CACERT": "missing.crt"}, "cannot read missing.crt"),
        ("127.0.0.1:1", {"CACERT": "ca.key"}, "holds no PEM certificate"),
        ("127.0.0.1:1", {"CERT": "client.crt", "KEY": "ca.key"}, "not a PEM certificate and its"),
        ("http://127.0.0.1:1", {"CACERT": "ca.crt"}, "must begin with https://"),
        ("127.0.0.1:1", {"COMPACT": "maybe"}, "expected auto, on or off"),
    ],
)
def test_settings_that_could_never_work_are_refused_at_the_start(
    keys, monkeypatch, address, changes, expected
):
    monkeypatch.chdir(keys)
    with pytest.raises(InputError, match=expected) as caught:
        parse(monkeypatch, {"BACKSTOP_ETCD": address}, **changes)
    assert "s3cret" not in str(caught.value)
