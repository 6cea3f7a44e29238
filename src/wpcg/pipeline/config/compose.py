"""Composing configs with Hydra, and putting its errors in a user's words."""

import inspect
import pkgutil
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from wpcg.core.errors import InputError
from wpcg.pipeline.config.credentials import scrub
from wpcg.pipeline.config.hydra_internals import Hydra
from wpcg.pipeline.config.schema import unknown_key
from wpcg.pipeline.config.settings import GROUPS, Settings
from wpcg.pipeline.config.size import check_references
from wpcg.pipeline.record.files import flatten

_EXTRAS = {"ray": "ray", "submitit": "slurm"}  # by the start of a launcher's name


def compose(hydra: Hydra, name: str, overrides: Sequence[str]) -> DictConfig:
    """The config of a command. Keys that it sweeps over keep their defaults."""
    with plain_errors(hydra, name, overrides):
        config = hydra.compose_config(name, list(overrides), RunMode.MULTIRUN)
    check_references(plain(config, resolve=False))
    activate(config)
    return config


def activate(config: DictConfig) -> None:
    """Let ``${hydra:...}`` refer to this config, which Hydra would leave read-only."""
    HydraConfig.instance().set_config(config)
    OmegaConf.set_readonly(config.hydra, False)


def plain(config: DictConfig, resolve: bool = True, keys: Sequence[str] = ()) -> dict[str, Any]:
    """A config as nested dicts, without Hydra's own node; only ``keys``, if any are given."""
    tree: dict[str, Any] = {}
    for key, raw in config.items_ex(resolve=False):
        if key in keys if keys else key != "hydra":
            value = config[key] if resolve and not OmegaConf.is_missing(config, key) else raw
            nested = OmegaConf.is_config(value)
            tree[str(key)] = OmegaConf.to_container(value, resolve=resolve) if nested else value
    return tree


def settings_of(config: DictConfig) -> Settings:
    with plain_errors():
        check_references(plain(config, resolve=False))
        tree = plain(config)
    return Settings.parse(tree)


def choices_of(hydra_node: Any) -> dict[str, str]:
    """The option taken from each group; ``custom`` where a config fills in a group itself."""
    return {group: str(hydra_node.runtime.choices.get(group) or "custom") for group in GROUPS}


@contextmanager
def plain_errors(
    hydra: Hydra | None = None, name: str = "config", overrides: Sequence[str] = ()
) -> Iterator[None]:
    """Turn what Hydra and OmegaConf raise into an InputError."""
    try:
        yield
    except RecursionError:
        raise InputError("The config nests too deeply, or refers to itself.") from None
    except (HydraException, OmegaConfBaseException) as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        text = str(error) or str(error.__cause__)
        if isinstance(error, MissingConfigException):
            text = _no_such_option(error)
        elif hydra and (
            key := re.match(r"Could not override '(.*?)'\.\nTo append to your c", text)
        ):
            text = _no_such_key(hydra, name, overrides, key[1])
        elif where := getattr(error, "full_key", None):
            text = f"{where}: {text.splitlines()[0]}"
        elif found := re.match(r"Error locating target ('.*?').*full_key: (\S+)", text, re.S):
            text = f"{found[2]}._target_ {found[1]} cannot be imported."
        elif text.startswith("Error merging") and error.__cause__:
            text += f": {str(error.__cause__).splitlines()[0]}"
        raise InputError(scrub(text.strip())) from error


def _no_such_option(error: MissingConfigException) -> str:
    group, _, option = (error.missing_cfg_file or "").rpartition("/")
    options = error.options or ()
    for start, extra in _EXTRAS.items():
        if group == "hydra/launcher" and option.startswith(start) and option not in options:
            return f'That launcher needs an extra: in the checkout, run pip install ".[{extra}]".'
    if not (group and options):
        return str(error).split("\n\nConfig search path")[0].split("\nSearch path")[0]
    return (
        f"There is no {group} {option!r}. The options are {', '.join(options)}. "
        f"For a file of your own, DIR/{group}/{option}.yaml, add --config-dir DIR."
    )


def _accepted(group: str, target: str | None) -> list[str]:
    """The keys that a group's function or class takes; the top-level keys for any other group."""
    if group not in GROUPS:
        return list(flatten(Settings.defaults()))
    with suppress(ImportError, AttributeError, ValueError, TypeError):
        parameters = inspect.signature(pkgutil.resolve_name(str(target))).parameters
        return [f"{group}.{name}" for name in parameters]
    return []


def _no_such_key(hydra: Hydra, name: str, overrides: Sequence[str], key: str) -> str:
    """Names the options of the group that do have the key, or else the nearest key."""
    group = key.partition(".")[0]
    picks = [o for o in overrides if o.lstrip("+").partition("=")[0] in (*GROUPS, "experiment")]
    picks = [o for o in picks if "{" not in o]

    def keys(choices: Sequence[str]) -> tuple[dict[str, Any], Mapping[str, str]]:
        try:
            config = hydra.compose_config(name, list(choices), RunMode.MULTIRUN)
        except (HydraException, InputError):
            return {}, {}
        return flatten(plain(config, resolve=False)), choices_of(config.hydra)

    values, chosen = keys(picks)
    known = [k for k in values if not k.endswith("_target_")]
    if group == "tags":
        return f"To add a tag, write +{key}=..."
    if key in _accepted(group, values.get(f"{group}._target_")):
        return f"{key} is not in the config's files, so it needs a plus sign: +{key}=..."
    if group == "hydra":
        return f"Hydra has no key {key}. To add one, write +{key}=..."
    if group not in GROUPS:
        return unknown_key(key, known)
    options = hydra.config_loader.get_group_options(group)
    if having := [f"{group}={o}" for o in options if key in keys([f"{group}={o}"])[0]]:
        return f"{group}={chosen.get(group)} has no key {key}. Choose {' or '.join(having)}."
    return unknown_key(key, [k for k in known if k.startswith(f"{group}.")])
