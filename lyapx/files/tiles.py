"""Folders of tile files, each marked with a key: a hash of everything that its content depends on."""

import hashlib
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lyapx.errors import LyapxError
from lyapx.files.hdf5 import DamagedFileError, open_file, verify
from lyapx.version import __version__

_NAME = re.compile(r"[0-9a-f]{2}/tile-[0-9a-f]{24}\.h5")


def content_key(*parts: object) -> str:
    """A hash of arrays, and of anything else by its repr."""
    digest = hashlib.sha256(__version__.encode())
    for part in parts:
        content = (
            np.ascontiguousarray(part).tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
        )
        digest.update(len(content).to_bytes(8) + content)
    return digest.hexdigest()[:24]


@dataclass(frozen=True)
class TileFolder:
    """Files of one kind, named by their keys, and spread over 256 folders to keep each one short."""

    root: Path
    kind: str

    def path(self, key: str) -> Path:
        return self.root / key[:2] / f"tile-{key}.h5"

    def holds(self, key: str) -> bool:
        """Whether the tile with this key is there, whole."""
        try:
            with open_file(self.path(key), self.kind) as file:
                if file.attrs["key"] != key:
                    return False
            verify(self.path(key))
        except DamagedFileError:
            return False
        except LyapxError as error:
            raise LyapxError(f"{error}. Move it out of the way") from error
        return True

    def remove_all_but(self, keys: Collection[str]) -> None:
        """Delete the other tiles, and nothing that lyapx did not name."""
        kept = {self.path(key) for key in keys}
        for path in self.root.glob("*/tile-*.h5"):
            if path not in kept and _NAME.fullmatch(path.relative_to(self.root).as_posix()):
                path.unlink()
                with suppress(OSError):
                    path.parent.rmdir()
