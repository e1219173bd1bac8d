"""The controller's stored state: one versioned JSON document, replaced atomically."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from controller.model.stored import Stored
from topologies.errors import InputError

VERSION = 1


_STORED = TypeAdapter(Stored)


def encode(stored: Stored) -> bytes:
    return b'{"version":%d,' % VERSION + _STORED.dump_json(stored)[1:]


def decode(data: bytes, where: str) -> Stored:
    advice = "move it away to start afresh"
    try:
        document = json.loads(data)
        version = document.get("version") if isinstance(document, dict) else None
        if version != VERSION:
            raise InputError(
                f"{where}: version: expected state of version {VERSION}, found {version!r}; {advice}"
            )
        return _STORED.validate_python(document)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{where}: {'.'.join(map(str, first['loc']))}: {first['msg']}; {advice}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{where}: not JSON: {error}; {advice}") from None


@dataclass(frozen=True)
class StateFile:
    """The state in a file of its own."""

    path: Path

    def load(self) -> Stored | None:
        try:
            return decode(self.path.read_bytes(), str(self.path))
        except FileNotFoundError:
            return None
        except OSError as error:
            raise InputError(f"{self.path}: cannot read the controller's state: {error.strerror}") from None

    def save(self, stored: Stored) -> None:
        draft = self.path.with_name(self.path.name + ".new")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                file.write(encode(stored))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
            folder = os.open(self.path.parent, os.O_RDONLY)
            os.fsync(folder)
            os.close(folder)
        except OSError as error:
            raise InputError(f"{self.path}: cannot store the controller's state: {error.strerror}") from None
