"""The code and the environment that a run came from."""

import hashlib
import inspect
import platform
import subprocess
from collections.abc import Iterable
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import wpcg
from wpcg.pipeline.record.files import digest

_PACKAGE = Path(wpcg.__file__).resolve().parent
GIT_SECONDS = 10  # on a slow file system, the commit is not worth a longer wait
_LIBRARIES = ("torch", "numpy", "scipy", "pandas", "pot", "hydra-core", "mlflow", "matplotlib")


@cache
def package_version() -> str:
    """A hash of wpcg's source, but for ``report``, which only draws what is stored."""
    paths = [p for p in _PACKAGE.rglob("*.py") if p.relative_to(_PACKAGE).parts[0] != "report"]
    return digest({p.relative_to(_PACKAGE).as_posix(): _source_hash(p) for p in paths})


def code_version(targets: Iterable[object]) -> str:
    """``package_version``, mixed with the file of any ``_target_`` that is the user's own."""
    modules = (inspect.getmodule(target) for target in targets if target)
    files = [Path(file).resolve() for m in modules if (file := getattr(m, "__file__", None))]
    own = [_source_hash(file) for file in files if not file.is_relative_to(_PACKAGE)]
    return digest(package_version(), own) if own else package_version()


def _source_hash(path: Path) -> str:
    return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()


@cache
def environment() -> dict[str, Any]:
    """Versions, platform, and the commit if wpcg runs from a checkout."""
    import torch

    root = _PACKAGE.parents[1]
    checkout = _PACKAGE.parent.name == "src" and (root / ".git").exists()
    commit = _git(root, "rev-parse", "HEAD") if checkout else None
    return {
        "versions": {"wpcg": wpcg.__version__, "python": platform.python_version()}
        | {name: _version(name) for name in _LIBRARIES},
        "platform": f"{platform.system()} {platform.machine()}",
        "processor": torch.backends.cpu.get_cpu_capability(),  # it decides the rounding
        "commit": commit,
        "dirty": bool(_git(root, "status", "--porcelain")) if commit else None,
    }


def _version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def _git(root: Path, *arguments: str) -> str | None:
    command = ["git", "--no-optional-locks", "-C", str(root), *arguments]
    try:
        done = subprocess.run(command, capture_output=True, check=True, timeout=GIT_SECONDS)
    except (OSError, subprocess.SubprocessError):
        return None
    return done.stdout.decode(errors="replace").strip()
