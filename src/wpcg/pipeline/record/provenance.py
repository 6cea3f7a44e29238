"""The code and the environment that a run came from."""

import hashlib
import inspect
import pkgutil
import platform
import subprocess
import sys
from collections.abc import Iterable
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import wpcg
from wpcg.core.imports import source_of
from wpcg.pipeline.record.files import digest

_PACKAGE = Path(wpcg.__file__).resolve().parent
GIT_SECONDS = 10  # on a slow file system, the commit is not worth a longer wait
_LIBRARIES = ("torch", "numpy", "scipy", "pandas", "pot", "hydra-core", "mlflow", "matplotlib")


@cache
def package_version() -> str:
    """A hash of wpcg's source, but for ``report``, which only draws what is stored."""
    paths = [p for p in _PACKAGE.rglob("*.py") if p.relative_to(_PACKAGE).parts[0] != "report"]
    return digest({p.relative_to(_PACKAGE).as_posix(): _source_hash(p.read_bytes()) for p in paths})


def code_version(targets: Iterable[str | None]) -> str:
    """``package_version``, mixed with the source that ran for any ``_target_`` of the user's own.

    That is the module which the target names, and the one which defines it.
    """
    modules = {}
    for target in filter(None, targets):
        named = target.partition(":")[0]
        while named and named not in sys.modules:
            named = named.rpartition(".")[0]
        for module in (sys.modules.get(named), inspect.getmodule(pkgutil.resolve_name(target))):
            file = getattr(module, "__file__", None)
            if module and file and not Path(file).resolve().is_relative_to(_PACKAGE):
                modules[file] = _source_hash(source_of(module))
    return digest(package_version(), [*modules.values()]) if modules else package_version()


def _source_hash(source: bytes) -> str:
    return hashlib.sha256(source.replace(b"\r\n", b"\n")).hexdigest()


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
