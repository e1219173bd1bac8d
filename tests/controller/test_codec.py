"""Our packing of the common messages, beside the framework's own."""

from hypothesis import given
from hypothesis import strategies as st

from controller.framework import PROTOCOL, ofp, parser
from controller.openflow import codec
from controller.rules.model import Group, all_groups
from controller.verifier.proof import compile_plan
from tests.controller.cases import random_case


def packed(message):
    message.set_xid(codec.CHANGE_XID)
    message.serialize()
    return bytes(message.buf)


def actions_of(actions, ids):
    makers = {
        "output": lambda port: parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER),
        "group": lambda group: parser.OFPActionGroup(ids[group]),
    }
    return [
        makers[name](value) if name in makers else parser.OFPActionSetField(**{name: value})
        for name, value in actions
    ]


@given(st.integers(0, 10**6))
def test_rules_and_groups_are_the_bytes_that_the_framework_would_send(seed):
    _, tables = compile_plan(*random_case(seed))
    rules = [rule for table in tables.values() for rule in table.values()]
    ids = {group: number for number, group in enumerate(all_groups(rules), 1)}
    for rule in rules:
        steps = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions_of(rule.actions, ids))]
        steps = steps[: bool(rule.actions)]
        if rule.goto is not None:
            steps.append(parser.OFPInstructionGotoTable(rule.goto))
        common = {"table_id": rule.table, "priority": rule.priority, "match": codec._match(rule.match)}
        common |= {"out_port": ofp.OFPP_ANY, "out_group": ofp.OFPG_ANY}
        assert codec.add_rule(rule, ids) == packed(parser.OFPFlowMod(PROTOCOL, instructions=steps, **common))
        removal = parser.OFPFlowMod(PROTOCOL, command=ofp.OFPFC_DELETE_STRICT, **common)
        assert codec.delete_rule(rule.key) == packed(removal)
    kinds = {"select": ofp.OFPGT_SELECT, "indirect": ofp.OFPGT_INDIRECT, "failover": ofp.OFPGT_FF}
    for group, number in ids.items():
        buckets = [
            parser.OFPBucket(
                weight=int(group.kind == "select"),
                watch_port=watch if isinstance(watch, int) else ofp.OFPP_ANY,
                watch_group=ids[watch] if isinstance(watch, Group) else ofp.OFPG_ANY,
                actions=actions_of(actions, ids),
            )
            for watch, actions in group.buckets
        ]
        theirs = parser.OFPGroupMod(PROTOCOL, ofp.OFPGC_ADD, kinds[group.kind], number, buckets)
        assert codec.add_group(group, ids) == packed(theirs)
