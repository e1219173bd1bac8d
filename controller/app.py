"""The Ryu app: `ryu-manager controller/app.py`. It hands each event to the rest of the package."""

from __future__ import annotations

import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

# The `ryu-manager` that was started may belong to another Python, as old as 3.7, which cannot run Backstop.
if not (find_spec("controller") and find_spec("topohub")):  # the second is a dependency
    _ours = Path(__file__).resolve().parents[1] / ".venv/bin/ryu-manager"
    if not _ours.exists() or _ours.samefile(sys.argv[0]):
        print(f"Backstop is not installed for {sys.executable}: run `make setup`", file=sys.stderr)
        sys.exit(2)
    print(
        f"Backstop is not installed for {sys.executable}, so {_ours} takes over", file=sys.stderr, flush=True
    )
    os.execv(_ours, [str(_ours), *sys.argv[1:]])

from controller.runtime.service import Service
from controller.runtime.settings import read_settings
from controller.support import framework
from topologies.errors import InputError

_CONF = framework.prepare_listener()
_handler = framework.module("controller.handler")
_event = framework.module("controller.ofp_event")
_Base: Any = framework.app_base()
MAIN, DEAD = _handler.MAIN_DISPATCHER, _handler.DEAD_DISPATCHER


class Backstop(_Base):
    """The switches' messages reach `Service` by way of `framework.intercept`, and not as events."""

    OFP_VERSIONS = (framework.ofp.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        try:
            self._service = Service(read_settings(_CONF))
        except InputError as error:
            framework.give_up(str(error))

    def close(self) -> None:
        self._service.close()

    @_handler.set_ev_cls(_event.EventOFPStateChange, [MAIN, DEAD])
    def _state_changed(self, event: Any) -> None:
        (self._service.connected if event.state == MAIN else self._service.disconnected)(event.datapath)
