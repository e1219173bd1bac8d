"""The Ryu app: `ryu-manager controller/app.py`. It hands each event to the rest of the package."""

from __future__ import annotations

from typing import Any

from controller.runtime.service import Service
from controller.runtime.settings import read_settings
from controller.support import framework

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
        self._service = Service(read_settings(_CONF))

    def close(self) -> None:
        self._service.close()

    @_handler.set_ev_cls(_event.EventOFPStateChange, [MAIN, DEAD])
    def _state_changed(self, event: Any) -> None:
        (self._service.connected if event.state == MAIN else self._service.disconnected)(event.datapath)
