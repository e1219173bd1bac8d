"""Each chain's state, worked out from what is down and what is installed."""

from __future__ import annotations

from typing import Any

from controller.events import Events
from controller.health import Health
from controller.reconcile.decisions import barred
from controller.reconcile.install import politely
from controller.reconcile.steering import Steering
from controller.rules.chain import Style
from controller.rules.compiler import Compiler, add_to
from controller.verifier.samples import flows
from controller.verifier.walk import Walker

State = dict[str, Any]


class ChainStates:
    """A chain is *protected* while no more single failures would stop it than its home plan allows."""

    def __init__(self, steering: Steering, health: Health, events: Events) -> None:
        self._steering, self._health, self._events = steering, health, events
        self._states: dict[str, State] = {}
        self._as_of: object = None

    def _moment(self) -> tuple[Any, ...]:
        steering = self._steering
        hosts = steering.intent.wiring.hosts if steering.intent else ()
        unplugged = {
            host
            for host in hosts
            if host.node in self._health.ports and not self._health.is_live((host.node, host.port))
        }
        return (steering.chains, dict(steering.active), set(steering.stranded), self._health.down, unplugged)

    def refresh(self) -> dict[str, State]:
        """The states as of now. Changes become events."""
        while (moment := self._moment()) != self._as_of:
            states = self._work_out(*moment)
            for name, state in states.items():
                if state["state"] != self._states.get(name, {}).get("state"):
                    why = f": {state['reason']}" if state["reason"] else ""
                    self._events.add(
                        "state", f"{name} is {state['state']}{why}", chain=name, state=state["state"]
                    )
            self._states, self._as_of = states, moment
        return self._states

    def _work_out(
        self,
        chains: Any,
        active: dict[str, int],
        stranded: set[str],
        down: frozenset[str],
        unplugged: set[Any],
    ) -> dict[str, State]:
        intent, routing = self._steering.intent, self._steering.routing
        if intent is None or routing is None:
            return {}
        compiler = Compiler(routing, intent.wiring, Style())
        unstarted = intent.unstarted
        down |= unstarted
        lost_seats = barred(routing, {**active, **dict.fromkeys(stranded)})
        walker: Walker | None = None
        states = {}
        for name, placed in politely(intent.plan.chains.items()):
            number, ends = active.get(name, 0), compiler.ends(name)
            state = states[name] = {"state": "down", "reason": placed.reason or chains[name].problem}
            state |= {
                "route": None,
                "path": [],
                "instances": [],
                "on_primary": False,
                "availability": placed.availability,
            }
            if state["reason"]:
                continue
            if ends is None or not unplugged.isdisjoint(ends):
                state["reason"] = "a host at one of its ends is missing"
                continue
            options, home, route = routing.options[name], intent.home.chains[name], placed.routes[number]
            broken = sorted(options[number][1].elements & down)
            if options[number][1].met(down):
                state |= {"route": number, "path": list(route.path), "instances": list(route.instances)}
                state["on_primary"] = route == home.routes[0]
                shut = down | lost_seats.get(name, frozenset()) | intent.drained
                whole = [needs for _, needs in options if needs.met(shut)] or [options[number][1]]
                exposed = frozenset.intersection(*(needs.each for needs in whole))
                bare = len(home.routes) == 1 and not home.pools
                if broken or (len(exposed) > len(home.unprotected) and not bare):
                    state |= {
                        "state": "degraded",
                        "reason": f"{broken[0]} is down" if broken else "a backup is lost",
                    }
                else:
                    state["state"] = "unprotected" if len(whole) == 1 and not placed.pools else "protected"
                continue
            # Its route is broken, but the switches may have found a way: ask the rules.
            state["reason"] = f"{broken[0]} {'could not be started' if broken[0] in unstarted else 'is down'}"
            if taken := sorted(lost_seats.get(name, ())):
                state["reason"] += (
                    f", and other chains have taken its shared standby {taken[0].removeprefix('instance:')}"
                )
            if walker is None:
                tables = compiler.tables(())
                for other, built in politely(chains.items()):
                    if other in routing.options and not routing.options[other][active.get(other, 0)][1].met(
                        down
                    ):
                        add_to(tables, built.bundle.rules(active.get(other, 0)))
                walker = Walker(intent.scenario.network, intent.plan, intent.wiring, tables)
            for flow in flows(intent.scenario.chains[name], compiler.rivals[name], ends)[:1]:
                there = walker.walk(ends[0], flow.packet(ends[0].mac, ends[1].mac), down)
                back = walker.walk(ends[1], flow.reply().packet(ends[1].mac, ends[0].mac), down)
                if there.ending == back.ending == "delivered":
                    path = [each for each in there.trail if each in intent.scenario.network.nodes]
                    state |= {
                        "state": "degraded",
                        "path": path,
                        "instances": [each[0] for each in there.visits],
                    }
        return states
