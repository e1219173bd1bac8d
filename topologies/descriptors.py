"""Recognises the service descriptors of NFV orchestrators, which users mistake for Backstop's own files."""

from __future__ import annotations

import re
from pathlib import Path

from topologies.errors import InputError

__all__ = ["refuse_descriptor"]

# Only a key at the start of a line, or the first in the file, counts: a function may be called `nsd` too.
_KINDS = {
    "an ETSI OSM descriptor": (
        r"""(^|\A[\s{]*)["']?([\w-]+:)?(nsd|vnfd|nst)(-catalog)?["']? *:[ \t]*([{\[]|(#.*)?\n\s*[ \t#-])"""
    ),
    "a TOSCA descriptor": r"""(^|[{,]\s*")tosca_definitions_version"? *:""",
}


def refuse_descriptor(text: str, path: Path) -> None:
    """Raise InputError if the text is a descriptor, in YAML or JSON."""
    for kind, pattern in _KINDS.items():
        if re.search(pattern, text[:65536], re.MULTILINE):
            raise InputError(
                f"{path}: this is {kind}, which Backstop does not read. It describes a service, and has no "
                "topology of switches. Make a scenario with `backstop init TOPOLOGY`, declare each VNF under "
                "`functions`, and list the VNFs in order in a chain, such as "
                "`chains: {web: {from: s1, to: s3, through: [fw, nat]}}`"
            )
