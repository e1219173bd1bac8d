"""`ryu-manager`: Ryu's own where Ryu is installed, and the same flags over os-ken elsewhere."""

from __future__ import annotations

import contextlib
import os
import sys
from importlib.metadata import version
from pathlib import Path

from controller.support import framework
from controller.support.framework import hub, module
from controller.support.ryu_fixes import prepare_manager


def main() -> None:
    prepare_manager()
    try:
        if framework.NAME == "ryu":
            manager = module("cmd.manager")
            framework.prepare_listener()
            manager.main(prog="ryu-manager")
        else:
            _os_ken()
    except ModuleNotFoundError as error:
        framework.give_up(f"cannot load an app: there is no file or module {error.name!r}")


def _os_ken() -> None:
    """Build the manager from os-ken's parts, since os-ken ships no command for it."""
    hub.patch(thread=True)  # also with --enable-debugger
    cfg, log = module("cfg"), module("log")
    conf = framework.prepare_listener()
    module("flags")
    module("topology.switches")  # for --observe-links
    conf.register_cli_opts(
        [
            cfg.MultiStrOpt(
                "app", positional=True, default=[], required=False, help="apps, by file or module"
            ),
            cfg.ListOpt("app-lists", default=[], help="more apps"),
            cfg.StrOpt("pid-file", help="write the process id here"),
            cfg.StrOpt("user-flags", help="a Python file that registers more flags"),
            cfg.BoolOpt("enable-debugger", default=False, help="accepted, as Ryu has it; no effect"),
            cfg.StrOpt("wsapi-host", help="accepted, as Ryu has it; os-ken has no web server"),
            cfg.IntOpt("wsapi-port", help="accepted, as Ryu has it; os-ken has no web server"),
        ]
    )
    if "--user-flags" in sys.argv[:-1]:
        module("utils").import_module(sys.argv[sys.argv.index("--user-flags") + 1])
    try:
        conf(prog="ryu-manager", project="ryu", version=f"ryu-manager on os-ken {version('os-ken')}")
    except cfg.ConfigFilesNotFoundError as error:
        framework.give_up(str(error))
    log.init_log()
    if conf.pid_file:
        Path(conf.pid_file).write_text(str(os.getpid()))
    with contextlib.suppress(KeyboardInterrupt):
        module("base.app_manager").AppManager.run_apps(
            conf.app_lists + conf.app or ["os_ken.controller.ofp_handler"]
        )


if __name__ == "__main__":
    main()
