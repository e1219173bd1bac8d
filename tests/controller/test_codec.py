"""Our packing and reading of OpenFlow, beside the framework's own."""

import struct

from hypothesis import given
from hypothesis import strategies as st

from controller.model.flows import Group, Rule, all_groups, fields
from controller.openflow import codec, decode
from controller.rules.classify import packets, port_masks
from controller.support.framework import PROTOCOL, ofp, parser
from controller.verifier.proof import compile_plan
from placement.model.scenario import Match
from tests.controller.cases import random_case


def actions_of(actions, ids):
    made = []
    for name, value in actions:
        if name == "group":
            made.append(parser.OFPActionGroup(ids[value]))
        elif name == "hash":
            made.append(parser.OFPAction.parser(codec.EXTENSION_ACTIONS[name, value], 0))
        elif name == "output":
            made.append(parser.OFPActionOutput(value, ofp.OFPCML_NO_BUFFER))
        else:
            made.append(parser.OFPActionSetField(**{name: value}))
    return made


def rules_and_groups(seed):
    _, tables = compile_plan(*random_case(seed))
    rules = [rule for table in tables.values() for rule in table.values()]
    ranged = Match("tcp", dst_port=80, dst_port_last=1024, vlan=7)
    rules += [Rule(1, 5, fields(**headers)) for headers in packets(ranged)]
    return rules, {group: number for number, group in enumerate(all_groups(rules), 1)}


@given(st.integers(0, 10**6))
def test_rules_and_groups_are_the_bytes_that_the_framework_would_send(seed):
    rules, ids = rules_and_groups(seed)
    # The framework lacks conntrack's fields. The differential test gives those rules to Open vSwitch.
    for rule in (rule for rule in rules if codec.EXTENSION_FIELDS.keys().isdisjoint(dict(rule.match))):
        steps = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions_of(rule.actions, ids))]
        steps = steps[: bool(rule.actions)]
        if rule.goto is not None:
            steps.append(parser.OFPInstructionGotoTable(rule.goto))
        common = {"table_id": rule.table, "priority": rule.priority, "match": codec.ryu_match(rule.match)}
        common |= {"out_port": ofp.OFPP_ANY, "out_group": ofp.OFPG_ANY}
        addition = parser.OFPFlowMod(PROTOCOL, instructions=steps, flags=ofp.OFPFF_SEND_FLOW_REM, **common)
        assert codec.add_rule(rule, ids) == codec.by_ryu(addition)
        addition.cookie, addition.xid = seed, None
        assert codec.with_cookie(codec.add_rule(rule, ids), seed) == codec.by_ryu(addition)
        removal = parser.OFPFlowMod(PROTOCOL, command=ofp.OFPFC_DELETE_STRICT, **common)
        assert codec.delete_rule(rule.key) == codec.by_ryu(removal)
    for group, number in ids.items():
        buckets = [
            parser.OFPBucket(
                watch_port=watch if isinstance(watch, int) else ofp.OFPP_ANY,
                watch_group=ids[watch] if isinstance(watch, Group) else ofp.OFPG_ANY,
                actions=actions_of(actions, ids),
            )
            for watch, actions in group.buckets
        ]
        theirs = parser.OFPGroupMod(PROTOCOL, ofp.OFPGC_ADD, codec.KINDS[group.kind], number, buckets)
        assert codec.add_group(group, ids) == codec.by_ryu(theirs)


def as_statistics(rule, ids, count=0, idle_timeout=0):
    """A flow statistics entry has the match and the instructions of the message that added the rule."""
    tail = codec.add_rule(rule, ids)[48:]
    head = (48 + len(tail), rule.table, 1, 2, rule.priority, idle_timeout, 0, 0, 2 * count, count, 0)
    return struct.pack(ofp.OFP_FLOW_STATS_0_PACK_STR, *head) + tail


def as_description(group, ids):
    tail = codec.add_group(group, ids)[10:]
    return (2 + len(tail)).to_bytes(2) + tail


@given(st.integers(0, 10**6))
def test_what_was_sent_is_read_back_as_it_was(seed):
    rules, ids = rules_and_groups(seed)
    groups = decode.groups(b"".join(as_description(group, ids) for group in ids))
    assert groups == {number: group for group, number in ids.items()}
    listed = b"".join(as_statistics(rule, ids, count) for count, rule in enumerate(rules))
    assert list(decode.rules(listed, groups)) == [
        (rule, count, 2 * count) for count, rule in enumerate(rules)
    ]


def test_a_rule_that_expires_is_not_ours():
    rule = Rule(0, 1, fields(in_port=1), (("output", 2),))
    assert next(decode.rules(as_statistics(rule, {}, idle_timeout=5), {}))[0] != rule


def test_groups_count_only_with_chaining():
    offered = (ofp.OFPGFC_CHAINING, ofp.OFPGFC_SELECT_LIVENESS)
    assert [decode.has_groups(struct.pack("!II32x", 0xF, abilities)) for abilities in offered] == [
        True,
        False,
    ]


@given(st.integers(1, 65535), st.integers(0, 3000))
def test_masks_cover_a_range_of_ports_exactly(first, more):
    last = min(first + more, 65535)
    masks = [mask if isinstance(mask, tuple) else (mask, 0xFFFF) for mask in port_masks(first, last)]
    covered = [port for value, mask in masks for port in range(value, value + 0x10000 - mask)]
    assert covered == list(range(first, last + 1))
