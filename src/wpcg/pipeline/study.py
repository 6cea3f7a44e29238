"""Finding a stored run's modules and data again, after the folder that holds them all has moved."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from wpcg.pipeline.config.overrides import PATHS
from wpcg.pipeline.config.sources import import_path
from wpcg.pipeline.record.folders import Record


@dataclass(frozen=True)
class Study:
    """A run's provenance, and the folder that moved with the run from ``before`` to ``after``."""

    origin: Record
    before: Path
    after: Path
    config_dir: Path | None

    @classmethod
    def around(cls, run: Path, origin: Record, output_dir: str, config_dir: Path | None) -> Self:
        """What moved is the folder above the parts that the run's old and new paths end with."""
        usual = Path(origin["cwd"], Path(output_dir).expanduser(), "runs", run.name)
        before, after = _native(origin.get("folder", usual)).parent, run.parent
        while before.name and before.name == after.name:
            before, after = before.parent, after.parent
        return cls(origin, before, after, config_dir)

    def places(self) -> Record:
        """The working directory and the import path. A copy's modules come first."""
        given = import_path([self.config_dir]) if self.config_dir else []
        old = self.origin["import_path"]
        moved = [path for path in map(self._moved, old) if path and path.is_dir()]
        homes = [self._moved(self.origin["cwd"]), Path(self.origin["cwd"])]
        if not any(any(path.glob("*.py")) for path in moved):  # perhaps only the outputs moved
            homes.reverse()
        cwd = next((home for home in homes if home and os.path.isdir(home)), Path.cwd())  # noqa: PTH112
        paths = map(str, [*given, *moved, *old, Path.cwd()])
        return {"cwd": str(cwd), "import_path": list(dict.fromkeys(paths))}

    def files(self, problem: Mapping[str, Any]) -> dict[str, str]:
        """The problem's keys whose files lie elsewhere than they say, each with the place."""
        found, cwd = {}, self.places()["cwd"]
        for key in PATHS:
            if isinstance(name := problem.get(key), str):
                old = Path(self.origin["cwd"], name)
                given = self.config_dir and self.config_dir.parent / name
                places = filter(None, (self._moved(old), old, given, Path.cwd() / name))
                place = next(filter(os.path.isfile, places), None)
                if place and place != Path(cwd, name):
                    found[key] = str(place)
        return found

    def _moved(self, path: str | Path) -> Path | None:
        old = _native(path)
        return (
            self.after / old.relative_to(self.before) if old.is_relative_to(self.before) else None
        )


def _native(path: str | Path) -> Path:
    """A path that another system may have written."""
    return Path(os.path.normpath(str(path).replace("\\", "/")))
