"""``wpcg run --help``: every option and key, explained by the comments in their own files."""

import re
import textwrap
from pathlib import Path

from omegaconf import DictConfig

from wpcg.pipeline.config.hydra_internals import Hydra
from wpcg.pipeline.config.settings import GROUPS
from wpcg.pipeline.config.sources import TextSource, decode

WIDTH = 100
INDENT = 22  # where an option's meaning starts
USAGE = """usage: wpcg run [-m] [--config-dir DIR] [GROUP=OPTION ...] [KEY=VALUE ...]

  -m                  sweep over comma-separated values, as in seed=0,1,2
  --config-dir DIR    add your own options, such as DIR/problem/NAME.yaml
  --cfg job           print the composed config, and run nothing
  --hydra-help        list Hydra's other flags"""


def help_text(hydra: Hydra, config: DictConfig) -> str:
    chosen, parts = config.hydra.runtime.choices, [USAGE]
    for group in (*GROUPS, "experiment"):
        options = hydra.config_loader.get_group_options(group)
        lines = [f"{group}: {', '.join(options)}"] if group != "experiment" else ["experiment:"]
        for option in options:
            label = f"{'*' if option == chosen.get(group) else ' '} {option} ".ljust(INDENT)
            meaning = _meaning(_text(hydra, f"{group}/{option}"))
            wrapped = textwrap.wrap(meaning, WIDTH - INDENT)
            lines.append((label + ("\n" + " " * INDENT).join(wrapped)).rstrip())
        parts.append("\n".join(lines))
    parts.append(
        "* marks the choices, whose keys follow with their defaults. For another's keys, choose "
        "it:\nwpcg run problem=glm --help"
    )
    for group in GROUPS:
        if keys := _keys(_text(hydra, f"{group}/{chosen.get(group)}")):
            parts.append(f"Keys of {group}={chosen[group]}, as in {group}.KEY=VALUE:\n{keys}")
    parts.append(f"Other keys:\n{_keys(_text(hydra, config.hydra.job.config_name))}")
    return "\n\n".join(parts)


def _text(hydra: Hydra, name: str) -> str:
    name = name.removesuffix(".yaml")
    for source in hydra.config_loader.get_sources():
        if isinstance(source, TextSource) and source.is_config(name):
            return decode(Path(source.path, f"{name}.yaml"))
    return ""


def _meaning(text: str) -> str:
    """The comment that a file opens with."""
    opening = re.findall(r"(?m)^#(?! *@package) *(.*)", re.split(r"(?m)^[^#\n]", text)[0])
    return " ".join(opening)


def _keys(text: str) -> str:
    """A file's lines, but for its opening comment and Hydra's own entries."""
    text = re.sub(r"\A(?:#.*\n|\n)*", "", text)
    text = re.sub(r"(?m)^(?:defaults|hydra):.*\n?(?:[ -].*\n?|\n)*|^ *_target_:.*\n?", "", text)
    return textwrap.indent(text.strip("\n"), "  ")
