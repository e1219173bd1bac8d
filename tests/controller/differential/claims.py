"""What the chains are meant to change, as docs/scenario.md and docs/functions.md describe it."""

from tests.controller.differential.generate import FORBIDDEN_PORT

TRANSLATED = "another address"


def owner(case, flow):
    """The chain that claims a flow and whether the flow is opened from its source, or None."""
    if case.hosts[flow.client].legs[0].peer == case.hosts[flow.server].legs[0].peer == "edge":
        return None  # their own bridge joins them, so no switch has a say
    client, server = (flow.client, flow.source), (flow.server, flow.target)
    for chain in sorted(case.chains.values(), key=lambda chain: -chain["priority"]):
        for forward, first, second in ((True, client, server), (False, server, client)):
            between = case.holds(chain["from"], *first) and case.holds(chain["to"], *second)
            if between and _fits(chain["match"], flow, forward):
                return chain, forward
    return None


def _fits(match, flow, forward):
    """No match has a client's port, so one with ports fits only flows that the source opens."""
    if match.get("protocol", flow.protocol) != flow.protocol or match.get("vlan", flow.vlan) != flow.vlan:
        return False
    if "dst_port" not in match:
        return True
    first, _, last = str(match["dst_port"]).partition("-")
    return forward and int(first) <= flow.port <= int(last or first)


def expected(case, flow, plain):
    """What should be seen of a flow under the chains, given what was seen with learning switches."""
    chain, forward = owner(case, flow) or ({"through": ()}, True)
    through = chain["through"]
    if "closed" in through or ("picky" in through and flow.port == FORBIDDEN_PORT):
        return {}
    if "nat" in through and not forward:
        return {}
    if "nat" in through and "request from" in plain:
        return plain | {"request from": TRANSLATED}
    return plain
