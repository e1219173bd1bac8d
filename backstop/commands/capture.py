"""`backstop capture`."""

from __future__ import annotations

import base64
import itertools
import math
import os
import secrets
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from backstop.commands._shared import pcapng
from backstop.harness.api_client import Client, UrlOption, api_path
from backstop.harness.checks import check_positive
from backstop.harness.lab_options import PortOption
from backstop.output import JsonFlag, print_json, print_table, say, tell
from controller.rules.pipeline import ARP, CHECK_OPCODE, CONTROLLER_MAC, IPV4, LLDP
from controller.web.access import page_url
from placement.model.hitless import is_numbered
from topologies.errors import InputError
from vnf_agent.sockets import OPENFLOW_PORT, ask_agent, control_socket, lab_socket

_PAUSE, _PATIENCE, _RETRY = 0.05, 5.0, 15.0  # seconds
_MOST_ADDRESSES = 2000  # a flood of made-up addresses must not become a flood of requests


def capture(
    place: Annotated[
        str, typer.Argument(metavar="PLACE", help="link:A,B, or the name of an instance or a host.")
    ],
    out: Annotated[
        str,
        typer.Option(metavar="FILE", help="Where to write; - is standard output. An old file is renamed."),
    ] = "capture.pcapng",
    count: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after N packets.")] = None,
    seconds: Annotated[float | None, typer.Option(metavar="N", help="Stop after N seconds.")] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Keep BFD, LLDP and the controller's checks too.")
    ] = False,
    port: PortOption = OPENFLOW_PORT,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Capture packets for Wireshark, each with its chain and stage, until Ctrl-C.

    Example: backstop capture link:seattle,paloalto --seconds 2
    """
    if seconds is not None:
        check_positive("--seconds", seconds)
    if out == "-" and (as_json or sys.stdout.isatty()):
        raise InputError("--out -: pipe it into a program such as `wireshark -k -i -`, and leave out --json")
    client = Client(url or page_url(control_socket(port)), _PATIENCE)
    ask = partial(ask_agent, lab_socket(port), key=secrets.token_hex(8))
    begun = _begin(partial(ask, "begin_capture", place=place, bfd=everything), place, client)
    directions, comments = begun["directions"], _Comments(client, begun["link_ends"])
    reader, counts = _Reader(ask, seconds), Counter[tuple[str, str]]()
    frames = (frame for frame in reader.frames() if everything or not _is_control(frame[3]))
    try:
        if out != "-":
            _keep_old_file(Path(out).resolve())
        with open(sys.stdout.fileno() if out == "-" else out, "wb", closefd=out != "-") as file:
            file.write(pcapng.header(directions))
            file.flush()
            tell(f"capturing at {place}; Ctrl-C ends it")
            for nanoseconds, direction, length, data in itertools.islice(frames, count):
                comment = comments.on(data)
                file.write(pcapng.packet(directions.index(direction), nanoseconds, length, data, comment))
                file.flush()  # so that Wireshark shows each packet as it comes
                counts[direction, comment] += 1
    except BrokenPipeError:
        pass  # the reader has seen enough
    except OSError as error:
        raise InputError(f"{out}: cannot write: {error.strerror}") from None
    finally:
        with suppress(InputError):
            ask("end_capture")
    if reader.missed:
        tell(f"{reader.missed} frames came too fast, and are missing")
    if as_json:
        flows = [{"direction": way, "comment": text, "packets": n} for (way, text), n in counts.items()]
        print_json({"file": out, "packets": counts.total(), "missed": reader.missed, "flows": flows})
    elif out != "-":
        if counts:
            rows = ([way, packets, text or None] for (way, text), packets in counts.most_common())
            print_table(["direction", "packets", "comment"], rows)
        say(f"Packets in {out}: {counts.total()}.")


def _keep_old_file(path: Path) -> None:
    """A capture cannot be made again, so an earlier one gets a numbered name and is not overwritten."""
    if path.is_file() and path.stat().st_size:
        names = (path.with_stem(f"{path.stem}.{number}") for number in itertools.count(1))
        kept = path.rename(next(name for name in names if not os.path.lexists(name)))
        tell(f"the earlier {path.name} is kept as {kept.name}")


def _begin(begin: Callable[..., Any], place: str, client: Client) -> Any:
    """Only the controller knows where an appliance is, so ask it about a name that the agent lacks."""
    try:
        return begin()
    except InputError as unknown:
        name = place.removeprefix("instance:")
        try:
            node = client.request("GET", "/api/plan")["instances"][name]["node"]
            ports = client.request("GET", api_path("switches", node))["ports"]
        except (InputError, KeyError):
            raise unknown from None
        return begin(ports=[(node, port["port"]) for port in ports if port["peer"] == name])


class _Reader:
    """Fetches the agent's frames. After Ctrl-C it still fetches the earlier ones, until a second Ctrl-C."""

    def __init__(self, ask: Callable[..., Any], seconds: float | None) -> None:
        self._ask, self.missed = ask, 0
        self._end = time.time_ns() + seconds * 1e9 if seconds else math.inf
        self._interrupted = False
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._interrupt)

    def _interrupt(self, *_: object) -> None:
        self._end = 0 if self._interrupted else min(self._end, time.time_ns())
        self._interrupted = True

    def frames(self) -> Iterator[tuple[int, str, int, bytes]]:
        while True:
            batch = self._ask("read_capture")
            self.missed += batch["missed"]
            for nanoseconds, direction, length, data in batch["frames"]:
                if nanoseconds <= self._end:
                    yield nanoseconds, direction, length, base64.b64decode(data)
            if batch["gone"]:
                tell("the capture has ended, because its interfaces have been removed")
            if batch["gone"] or batch["until"] > self._end:
                return
            if time.time_ns() - batch["until"] < _PAUSE * 1e9:  # do not pause while frames are waiting
                time.sleep(_PAUSE)


def _is_control(frame: bytes) -> bool:
    """LLDP, or one of the controller's checks of a chain or a link."""
    kind = int.from_bytes(frame[12:14])
    return (
        kind == LLDP
        or (kind == ARP and int.from_bytes(frame[20:22]) == CHECK_OPCODE)
        or (kind == IPV4 and frame[:6].hex(":") == CONTROLLER_MAC)
    )


class _Comments:
    """Says what a frame's labels mean. The controller is asked once about each address."""

    def __init__(self, client: Client, link_ends: list[str]) -> None:
        self._client, self._on_link = client, bool(link_ends)
        self._known: dict[bytes, dict[str, Any]] = {}
        self._retry_at = 0.0
        # By the time that we ask about a detour's packet, the controller has moved the chain, and the hop
        # belongs to no chain any more. So note now what each hop is for.
        self._at_start: dict[str, dict[str, Any]] = {}
        with suppress(InputError):
            for node in link_ends:
                for rule in client.request("GET", api_path("switches", node))["rules"]:
                    if rule["purpose"].startswith("hop") and rule["chains"]:
                        text = f"Into {node}: a {rule['purpose']}, for chain {', '.join(rule['chains'])}."
                        label = rule["match"].partition(",")[0]  # a hitless hop matches its port too
                        self._at_start[label] = rule | {"kind": "hop", "text": text}

    def on(self, frame: bytes) -> str:
        target = self._meaning(frame[:6])
        # A hitless chain's frame has its number in the source address, and any label in the other.
        source = target if is_numbered(frame[6:12].hex(":")) else self._meaning(frame[6:12])
        if not target.get("chains"):
            target = self._at_start.get(f"eth_dst={frame[:6].hex(':')}", target)
        sentences = [source["text"]] if source.get("kind") in ("stage", "check") else []
        # Off a link, a hop label is only left over from the last link that the frame crossed.
        if target.get("kind") == "failure" or (target.get("kind") == "hop" and self._on_link):
            if not sentences and target["chain"] and target["stage"]:  # it has no path label yet
                sentences.append(f"Chain {target['chain']}, on its way to stage {target['stage']}.")
            hop, listed, _ = target["text"].partition(", for chain ")  # all those that share the hop
            sentences.append(f"{hop}." if listed and sentences else target["text"])
        return " ".join(sentences)

    def _meaning(self, address: bytes) -> dict[str, Any]:
        is_local_unicast = address[0] & 3 == 2  # as every label is
        may_ask = len(self._known) < _MOST_ADDRESSES and time.monotonic() >= self._retry_at
        if is_local_unicast and may_ask and address not in self._known:
            try:
                self._known[address] = self._client.request("GET", f"/api/labels/{address.hex(':')}")
            except InputError as error:
                if not self._retry_at:
                    tell(f"some packets will lack their chain and stage: {error}")
                self._retry_at = time.monotonic() + _RETRY
        return self._known.get(address, {})
