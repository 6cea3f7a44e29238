"""The configs of a sweep's jobs. Hydra's way of composing them costs more than a small solve."""

import copy
import itertools
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, RangeSweep
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from wpcg.core.errors import InputError
from wpcg.pipeline.config.combinations import Combinations
from wpcg.pipeline.config.compose import choices_of, compose
from wpcg.pipeline.config.hydra_internals import Hydra, get_overrides_dirname
from wpcg.pipeline.config.settings import GROUPS

_OPTION_KEY = re.compile(rf"(?:{'|'.join(GROUPS)})\.[\w.]+(?==)")  # as in step.tau=0.5
_MAY_REFER = re.compile(r"\$\\?\{|_target_")  # a sweeper escapes the brace
_NEEDS_HYDRA = re.compile(r"\$\{[^}]*hydra|'_target_': '(?!wpcg\.)")


def master_config(hydra: Hydra, name: str, overrides: Sequence[str], multirun: bool) -> DictConfig:
    """The config of a command. A sweep may set keys that only some of its options have."""
    try:
        return compose(hydra, name, overrides)
    except InputError:
        with suppress(InputError):
            config = compose(hydra, name, [o for o in overrides if not _OPTION_KEY.match(o)])
            if multirun or config.hydra.mode == RunMode.MULTIRUN:  # each job is checked in full
                config.hydra.overrides.task = [
                    o for o in overrides if not _parse(o).is_hydra_override()
                ]
                return config
        raise


def typed_overrides(hydra_node: Any) -> list[str]:
    """As the user typed them. Reading the node itself would resolve ``${seed}`` too early."""
    return list(map(str, OmegaConf.to_container(hydra_node.overrides.task) or ()))


class SweepLoader:
    """Hydra's config loader, composing each option once and setting values on a copy."""

    def __init__(self, loader: Any) -> None:
        self.loader = loader
        self._bases = Combinations(loader)
        self._plain: dict[int, DictConfig | None] = {}  # by the id of a base
        self._offered: dict[str, bool] = {}  # by key: whether any swept option has it
        self._is_group = lru_cache(None)(loader.repository.group_exists)

    def load_sweep_config(self, master: DictConfig, overrides: list[str]) -> DictConfig:
        parsed = [_parse(override) for override in overrides]
        config = copy.deepcopy(self._base(master, overrides))
        self.loader._apply_overrides_to_config(list(filter(self._sets_a_value, parsed)), config)
        own = [override for override in parsed if not override.is_hydra_override()]
        config.hydra.overrides.task = [override.input_line for override in own]
        style = config.hydra.job.config.override_dirname
        config.hydra.job.override_dirname = get_overrides_dirname(
            own, style.exclude_keys, style.item_sep, style.kv_sep
        )
        return config

    def plain_job(
        self, master: DictConfig, overrides: Sequence[str]
    ) -> tuple[DictConfig, dict[str, str]] | None:
        """A job's config and choices without Hydra's own node, which is most of the cost of a copy.

        None if the job may need that node: it refers to it, or runs code of the user's.
        """
        base = self._base(master, overrides)
        if id(base) not in self._plain:
            config = OmegaConf.masked_copy(base, [str(key) for key in base if key != "hydra"])
            OmegaConf.set_struct(config, True)
            OmegaConf.copy_cache(base, config)
            text = str(OmegaConf.to_container(config))
            self._plain[id(base)] = None if _NEEDS_HYDRA.search(text) else config
        if (shared := self._plain[id(base)]) is None or any(map(_MAY_REFER.search, overrides)):
            return None
        config = copy.deepcopy(shared)
        values = [o for o in map(_parse, overrides) if self._sets_a_value(o)]
        self.loader._apply_overrides_to_config(values, config)
        return config, choices_of(base.hydra)

    def applicable(self, master: DictConfig, overrides: Sequence[str]) -> list[str]:
        """A job's overrides, less the keys that belong to other options of the sweep."""
        base = self._base(master, overrides)
        return [
            override
            for override in overrides
            if not (key := _OPTION_KEY.match(override))
            or _has(base, key[0])
            or not self._is_offered(master, overrides, key[0])  # a slip, which its check names
        ]

    def job_count(self, master: DictConfig) -> int:
        """The size of the grid, without listing it."""
        return math.prod(map(_size, self._swept(master)))

    def _swept(self, master: DictConfig) -> list[Override]:
        """The keys that list their values, in an experiment's file or on the command line."""
        params = master.hydra.sweeper.get("params") or {}
        words = [
            *(f"{key}={value}" for key, value in params.items()),
            *typed_overrides(master.hydra),
        ]
        parsed = OverridesParser.create(self.loader).parse_overrides(words)
        last = {override.get_key_element(): override for override in parsed}
        return [o for o in last.values() if o.is_sweep_override() and o.is_discrete_sweep()]

    def _is_offered(self, master: DictConfig, job: Sequence[str], key: str) -> bool:
        if key not in self._offered:
            options = {
                sweep.key_or_group: list(sweep.sweep_string_iterator())
                for sweep in self._swept(master)
                if not self._sets_a_value(sweep)
            }
            choices = [
                [f"{name}={v}" for v in options.get(name.lstrip("+"), ())] or [override]
                for override in job
                for name in [override.partition("=")[0]]
            ]
            bases = (self._base(master, other) for other in itertools.product(*choices))
            self._offered[key] = any(_has(base, key) for base in bases)
        return self._offered[key]

    def _base(self, master: DictConfig, overrides: Sequence[str]) -> DictConfig:
        choices = tuple(o for o in overrides if not self._sets_a_value(_parse(o)))
        return self._bases.config(master, choices)

    def _sets_a_value(self, override: Override) -> bool:
        if override.is_hydra_override():
            return False
        if not self._is_group(override.key_or_group):
            return True
        return not override.is_sweep_override() and isinstance(override.value(), dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return SweepLoader, (self.loader,)  # a worker needs only its own job's config

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)


@lru_cache(maxsize=1024)
def _parse(override: str) -> Override:
    return OverridesParser.create().parse_overrides([override])[0]


def _has(config: DictConfig, key: str) -> bool:
    node: Any = config
    for part in key.split("."):
        if not OmegaConf.is_dict(node):  # a list's item, or a value that Hydra will refuse
            return True
        if part not in node.keys():  # noqa: SIM118 (`in` alone denies a key that awaits its value)
            return False
        node = dict(node.items_ex(resolve=False, keys=[part]))[part]
    return True


def _size(sweep: Override) -> int:
    if isinstance(values := sweep.value(), RangeSweep):
        span = (values.stop or 0) - (values.start or 0)
        if not (values.step and math.isfinite(size := span / values.step)):
            raise InputError(f"{sweep.input_line} never ends.")
        return max(0, math.ceil(size))
    return len(list(sweep.sweep_string_iterator()))
