"""Where Hydra finds config files, and how it reads them: as any editor saves them, and once."""

import codecs
import copy
import io
import os
import re
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import hydra.conf
import yaml
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from wpcg.core.errors import InputError
from wpcg.pipeline import console
from wpcg.pipeline.config.credentials import hide
from wpcg.pipeline.config.hydra_internals import ConfigSearchPathImpl, FileConfigSource, Hydra
from wpcg.pipeline.config.overrides import NAMES, PATHS
from wpcg.pipeline.config.settings import GROUPS
from wpcg.pipeline.config.size import check, check_graph, check_yaml

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries conf/ inside the package; a checkout has it at the top.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
_HYDRA = Path(hydra.conf.__file__).parent
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_USER = "command-line"
FILE_VALUES = 100  # composing a file takes about as long as so many values
_BACKSLASH = "In double quotes a backslash starts an escape: put a Windows path in single quotes."


def create_hydra(config_dir: str | None = None, config_path: str | None = None) -> Hydra:
    """Hydra with our configs, and before them the options in the user's ``--config-dir``."""
    plugins = Plugins.instance()
    plugins.register(TextSource)
    search = ConfigSearchPathImpl()
    search.append("hydra", f"text://{_HYDRA}")
    if config_dir:
        search.append(_USER, f"text://{config_folder(config_dir)}")
    search.append("main", f"text://{config_folder(config_path) if config_path else CONF}")
    if config_path:
        search.append("wpcg", f"text://{CONF}")
    for plugin in plugins.discover(SearchPathPlugin):
        plugin().manipulate_search_path(search)  # type: ignore[attr-defined]
    search.append("schema", "structured://")
    return Hydra.create_main_hydra2("wpcg", search)


def import_path(homes: Iterable[Path]) -> list[str]:
    """Where a user's modules may lie: in a config folder, in its groups' folders, or beside it."""
    return [str(p) for home in homes for p in (home, *(home / g for g in GROUPS), home.parent)]


def config_folder(name: str) -> Path:
    if not (path := Path(name).expanduser()).is_dir():
        raise InputError(f"The config folder {name} does not exist.")
    return path.resolve()


class TextSource(FileConfigSource):
    """A folder of YAML files. Hydra's own reader takes only UTF-8 without a byte-order mark."""

    @staticmethod
    def scheme() -> str:
        return "text"

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        text, config, _ = self._read(path)
        if Path(self.path) not in (CONF, _HYDRA):
            check_graph(path, self._included, str)
        header = self._get_header_dict(text)
        if config_path.startswith("experiment/"):  # the line is easily forgotten, or displaced
            header["package"] = header["package"] or "_global_"
        return ConfigResult(
            config=copy.deepcopy(config),
            path=f"file://{self.path}",
            provider=self.provider,
            header=header,
        )

    def _read(self, path: Path) -> tuple[str, Any, int]:
        return _read(path, decode(path), Path(self.path), Path.cwd())

    def _included(self, path: Path) -> tuple[int, list[Path]]:
        """A file's size, and the files of this folder that its defaults list brings in."""
        _, config, values = self._read(path)
        entries = OmegaConf.to_container(OmegaConf.masked_copy(config, "defaults"))
        listed = entries.get("defaults") if isinstance(entries, dict) else None
        names = []
        for entry in listed if isinstance(listed, list) else ():
            for group, options in entry.items() if isinstance(entry, dict) else [(".", entry)]:
                if not str(group).startswith("override "):
                    folder = str(group).removeprefix("optional ").partition("@")[0]
                    options = options if isinstance(options, list) else [options]
                    names += [Path(folder, str(option).partition("@")[0]) for option in options]
        places = (f"{self.path}{name}" if name.root else path.parent / name for name in names)
        files = (Path(self._normalize_file_name(os.path.normpath(place))) for place in places)
        return values + FILE_VALUES, list(filter(os.path.isfile, files))

    # Hydra's versions resolve links first, which adds up over a sweep.
    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        name = self._normalize_file_name(config_path)
        if self.provider != _USER:
            return Path(self.path, name).is_file()
        if (path := Path(self.path, name)).is_file():
            return name != "config.yaml"  # --config-path replaces that one
        for suffix in (".yml", ".yaml.txt", ".YAML"):
            if "/" in name and (misnamed := path.with_suffix(suffix)).is_file():
                raise InputError(f"In {path.parent}, rename {misnamed.name} to {path.name}.")
        return False


@cache
def _read(path: Path, text: str, root: Path, _cwd: Path) -> tuple[str, Any, int]:
    """A file's text, its config, and the number of its values."""
    # Text copied from a web page has no-break spaces where YAML needs plain ones.
    text = re.sub(r"(?m)(?:^|(?<=[:,-]))[ \xa0]+", lambda gap: " " * len(gap[0]), text)
    try:
        values = 0 if root in (CONF, _HYDRA) else check_yaml(text, path)
        tree = OmegaConf.to_container(OmegaConf.load(io.StringIO(text)))
    except yaml.MarkedYAMLError as error:  # its own message quotes the line, passwords and all
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        advice = f" {_BACKSLASH}" if "double-quoted" in (error.context or "") else ""
        advice += " Indent with spaces, not tabs." if r"'\t'" in (error.problem or "") else ""
        raise InputError(f"{path}{line} is not valid YAML: {error.problem}.{advice}") from error
    except InputError:
        raise
    except (yaml.YAMLError, OmegaConfBaseException, OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a valid config: {str(error).splitlines()[0]}") from error
    if not isinstance(tree, dict):
        raise InputError(f"{path} must hold lines of the form `key: value`.")
    if root != CONF:
        if isinstance(defaults := tree.get("defaults"), list) and path.stem in defaults:
            raise InputError(f"{path} names itself under defaults: give the file another name.")
        tree = _names_as_typed(tree, yaml.load(text, yaml.BaseLoader))
        tree = _sanitized(tree, "", path, (path.parent, root))
    return text, OmegaConf.create(tree), values


def decode(path: Path) -> str:
    """The text of a file, with Unix line ends. A legacy code page is refused, not guessed."""
    check(path, path.stat().st_size // 1000, 0)
    data = path.read_bytes()
    encoding = next(
        (name for marks, name in _BYTE_ORDER_MARKS if data.startswith(marks)), "utf-8-sig"
    )
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding == "utf-8-sig" and data.decode(errors="ignore").encode() != data:
        # Comments mean nothing, whatever their encoding.
        data = re.sub(rb"(?m)^([^'\"\r\n]*?(?:^|[ \t])#)[^\r\n]*?[\x80-\xff][^\r\n]*", rb"\1", data)
    try:
        return re.sub(r"\r\n?", "\n", data.decode(encoding))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: the file is in a legacy code page, so its accented letters are "
            "ambiguous. Save it with the encoding UTF-8."
        ) from error


def _names_as_typed(value: Any, text: Any, is_name: bool = False) -> Any:
    """The tree with names as they were typed; ``text`` is the same tree read as strings."""
    if isinstance(value, dict) and isinstance(text, dict):
        return {
            k: v if k == "arguments" else _names_as_typed(v, text.get(k), k in (*NAMES, *PATHS))
            for k, v in value.items()
        }
    if is_name and isinstance(value, list) and isinstance(text, list):
        return [_names_as_typed(v, t, True) for v, t in zip(value, text, strict=True)]
    changed = isinstance(value, int | float) and isinstance(text, str) and str(value) != text
    return text if is_name and changed else value


def _sanitized(value: Any, key: str, file: Path, homes: tuple[Path, ...]) -> Any:
    """A user's values, with credentials hidden and files found."""
    if isinstance(value, dict):
        return {
            k: v if k in ("defaults", "hydra") else _sanitized(v, str(k), file, homes)
            for k, v in value.items()
        }
    if not isinstance(value, str):
        return value
    if key == "uri":
        return hide(value)
    if key not in PATHS:
        return value
    if re.search(r"[\0-\x08\x0b-\x1f\x85\xa0\u2028\u2029]|\S[\t\n]\S", value):
        raise InputError(f"{file}: {key} holds a control character. {_BACKSLASH}")
    return _located(value, homes)


def _located(name: str, homes: tuple[Path, ...]) -> str:
    """A path as it is if it exists, else with forward slashes, else beside the YAML file."""
    forward = name if sys.platform == "win32" else name.replace("\\", "/")
    for candidate in (name, forward, *(console.near(home / forward) for home in homes)):
        if os.path.isfile(candidate):  # noqa: PTH113 (pathlib raises on an over-long name)
            return candidate
    return forward
