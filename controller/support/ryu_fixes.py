"""What Ryu 4.34 needs before it is imported.

Ryu's own `ryu-manager` imports Ryu before it loads any app. So backstop-ryu.pth imports this module as that
script starts. Other packages may not be on the path yet, so this module imports only eventlet.
"""

from __future__ import annotations

import os
import sys
import warnings

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # eventlet announces its own retirement
    import eventlet.wsgi

vars(eventlet.wsgi).setdefault("ALREADY_HANDLED", object())  # Ryu imports it, and eventlet has dropped it


def prepare_manager() -> None:
    # Ryu patches threads only later, and eventlet then complains of the locks that it could not convert.
    eventlet.monkey_patch(thread=False)  # everything but threads
    if "--enable-debugger" not in sys.argv:
        eventlet.monkey_patch(thread=True)  # and only threads
    if not os.path.exists("controller/app.py"):  # outside a checkout, that name means the installed app
        sys.argv[:] = ["controller.app" if word == "controller/app.py" else word for word in sys.argv]
