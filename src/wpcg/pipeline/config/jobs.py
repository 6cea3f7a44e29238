"""The configs of a sweep's jobs. Hydra's way of composing them costs more than a small solve."""

import copy
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig

from wpcg.pipeline.config.hydra_internals import get_overrides_dirname


class JobLoader:
    """Hydra's config loader, composing each choice of groups once and setting values on a copy."""

    def __init__(self, loader: Any) -> None:
        self.loader = loader
        self._bases: dict[tuple[str, ...], DictConfig] = {}

    def load_sweep_config(self, master: DictConfig, overrides: list[str]) -> DictConfig:
        parsed = OverridesParser.create().parse_overrides(overrides)
        values = [override for override in parsed if self._sets_a_value(override)]
        choices = tuple(str(o.input_line) for o in parsed if not self._sets_a_value(o))
        if choices not in self._bases:
            self._bases[choices] = self.loader.load_sweep_config(master, list(choices))
        config = copy.deepcopy(self._bases[choices])
        self.loader._apply_overrides_to_config(values, config)
        own = [override for override in parsed if not override.is_hydra_override()]
        config.hydra.overrides.task = [override.input_line for override in own]
        style = config.hydra.job.config.override_dirname
        config.hydra.job.override_dirname = get_overrides_dirname(
            own, style.exclude_keys, style.item_sep, style.kv_sep
        )
        return config

    def _sets_a_value(self, override: Override) -> bool:
        if override.is_hydra_override():
            return False
        is_group = self.loader.repository.group_exists(override.key_or_group)
        return not is_group or isinstance(override.value(), dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return JobLoader, (self.loader,)  # a worker needs only its own job's config

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)
