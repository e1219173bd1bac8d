"""A Ryu app that forwards what no chain claims, as a learning switch.

    BACKSTOP_PLAIN=app ryu-manager controller/app.py docs/examples/learning_switch.py

It differs from Ryu's `simple_switch_13` in two ways. Its rules are in table 10. And it floods a host's
frames only from the port where it first saw that host, so that a flood cannot go round a loop.
"""

from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls
from ryu.ofproto import ofproto_v1_3 as ofp
from ryu.ofproto import ofproto_v1_3_parser as parser

TABLE = 10


class LearningSwitch(RyuApp):
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.ports = {}  # for each switch, the port of each MAC address

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def connected(self, event):
        self.forget(event.datapath)

    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)
    def port_changed(self, event):
        for switch in list(self.ports):
            self.forget(switch)

    def forget(self, switch):
        self.ports[switch] = {}
        anywhere = {"out_port": ofp.OFPP_ANY, "out_group": ofp.OFPG_ANY}
        switch.send_msg(parser.OFPFlowMod(switch, table_id=TABLE, command=ofp.OFPFC_DELETE, **anywhere))
        self.add_rule(switch, 0, parser.OFPMatch(), ofp.OFPP_CONTROLLER)

    def add_rule(self, switch, priority, match, port):
        output = parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER)
        steps = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [output])]
        switch.send_msg(
            parser.OFPFlowMod(switch, table_id=TABLE, priority=priority, match=match, instructions=steps)
        )

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, event):
        if event.msg.table_id != TABLE:  # Backstop has already answered or flooded this question for a host
            return
        switch, frame, in_port = event.msg.datapath, event.msg.data, event.msg.match["in_port"]
        target, source, ports = frame[:6].hex(":"), frame[6:12].hex(":"), self.ports[switch]
        if ports.setdefault(source, in_port) != in_port and target not in ports:
            return
        if target in ports:
            match = parser.OFPMatch(in_port=in_port, eth_src=source, eth_dst=target)
            self.add_rule(switch, 1, match, ports[target])
        output = parser.OFPActionOutput(ports.get(target, ofp.OFPP_FLOOD))
        switch.send_msg(parser.OFPPacketOut(switch, ofp.OFP_NO_BUFFER, in_port, [output], frame))
