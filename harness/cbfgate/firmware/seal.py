"""The checksums of a finished build, which show that nothing in it has changed since."""

import hashlib
import json
from pathlib import Path

FILE = "checksums.json"


def seal(folder: Path) -> None:
    files = (path for path in folder.rglob("*") if path.is_file() and not path.is_symlink())
    sums = {str(path.relative_to(folder)): _sha256(path) for path in files}
    (folder / FILE).write_text(json.dumps(sums, sort_keys=True))


def is_sealed(folder: Path) -> bool:
    return (folder / FILE).exists()


def is_intact(folder: Path) -> bool:
    try:
        sums = dict(json.loads((folder / FILE).read_text()))
        return all(_sha256(folder / name) == wanted for name, wanted in sums.items())
    except (OSError, ValueError, TypeError):
        return False


def _sha256(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
