"""The controller beside another Ryu app, and its end."""

import signal
import subprocess
import sys

import pytest

from tests.stock import pings, stock

CLUMSY = """
from controller.support.framework import app_base, hub, module, ofp, parser

handler, events = module("controller.handler"), module("controller.ofp_event")


class Clumsy(app_base()):
    @handler.set_ev_cls(events.EventOFPStateChange, handler.MAIN_DISPATCHER)
    def connected(self, event):
        hub.spawn(self.blunder, event.datapath)

    def blunder(self, datapath):
        no_such_group = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [parser.OFPActionGroup(999)])
        while datapath.is_active:
            datapath.send_msg(parser.OFPFlowMod(datapath, table_id=9, instructions=[no_such_group]))
            hub.sleep(0.1)

    @handler.set_ev_cls(events.EventOFPErrorMsg, handler.MAIN_DISPATCHER)
    def refused(self, event):
        print("clumsy was refused", flush=True)
"""


@pytest.mark.lab
def test_another_apps_errors_are_its_own_and_the_first_ctrl_c_ends_the_controller(tmp_path):
    (tmp_path / "clumsy.py").write_text(CLUMSY)
    with stock(tmp_path) as machine:
        machine.controller.start("clumsy.py")
        machine.mn.start("--topo", "linear,8")
        machine.until(lambda: machine.controller.log().count("clumsy was refused") > 20, "the errors")
        status = machine.wait_status(lambda now: now["settled"] and now["links"] == 7, "the network")
        assert (status["errors"], pings(machine, "h1", "10.0.0.8")) == (0, True)
        print("exit", file=machine.mn.process.stdin, flush=True)
        machine.until(lambda: "lost the control channel" in machine.controller.log(), "Mininet to leave")
        machine.controller.signal(signal.SIGINT)
        assert machine.controller.wait() == 0
        assert "Traceback" not in machine.controller.log()


def test_the_controllers_main_process_imports_no_library_that_only_planning_needs():
    program = "import sys, controller.app; print([*{'scipy', 'highspy', 'networkx'} & sys.modules.keys()])"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[]\n"
