"""Importing a user's modules so that the source which ran is known.

The file itself does not tell. It may have been replaced since, and after an edit that keeps its
size and its date to the second, Python runs the bytecode that it has cached.
"""

import sys
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

_LIBRARIES = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[1]))


class SourceLoader(SourceFileLoader):
    """Compiles a file afresh, and keeps its bytes."""

    source: bytes

    def get_code(self, fullname: str) -> CodeType:
        self.source = self.get_data(self.path)
        return compile(self.source, self.path, "exec", dont_inherit=True)


class _Finder:
    @classmethod
    def find_spec(
        cls, fullname: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(fullname, path, target)
        if spec and spec.origin and type(spec.loader) is SourceFileLoader:
            file = Path(spec.origin)
            installed = {"site-packages", "dist-packages"}.intersection(file.parts)
            if not (installed or any(map(file.is_relative_to, _LIBRARIES))):
                spec.loader = SourceLoader(fullname, spec.origin)
        return spec


@contextmanager
def keeping_source() -> Iterator[None]:
    """Inside it, a ``SourceLoader`` imports every module that is not an installed one."""
    sys.meta_path.insert(sys.meta_path.index(PathFinder), _Finder)
    try:
        yield
    finally:
        sys.meta_path.remove(_Finder)


def source_of(module: ModuleType) -> bytes:
    """The bytes that a module ran. If another loader imported it, those now in its file."""
    if isinstance(loader := getattr(module, "__loader__", None), SourceLoader):
        return loader.source
    return Path(str(module.__file__)).read_bytes()
