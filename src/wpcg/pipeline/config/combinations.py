"""A config for each combination of options, with each option composed only once.

Hydra takes a fifth of a second to compose, and a sweep over four groups has hundreds of
combinations. An option that fills only its own group can be swapped into a finished config.
"""

import copy
from typing import Any

from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from wpcg.pipeline.config.settings import GROUPS

Choices = tuple[str, ...]  # the overrides that pick options, as in scheme=random


class Combinations:
    """The configs of one sweep. Hydra itself composes any whose options depend on each other."""

    def __init__(self, loader: Any) -> None:
        self.loader = loader
        self._configs: dict[Choices, DictConfig] = {}
        self._files: dict[Choices, set[tuple[str, str]]] = {}
        self._fixed: dict[str, bool] = {}

    def config(self, master: DictConfig, choices: Choices) -> DictConfig:
        """Shared between jobs, so copy it before changing it."""
        if choices not in self._configs:
            if (config := self._swapped(master, choices)) is None:
                config = self.loader.load_sweep_config(master, list(choices))
            self._configs[choices] = config
        return self._configs[choices]

    def _swapped(self, master: DictConfig, choices: Choices) -> DictConfig | None:
        """The first config, with each group taken from the config that differs in it alone."""
        first = next(iter(self._configs), choices)
        groups = [choice.partition("=")[0] for choice in choices]
        if groups != [choice.partition("=")[0] for choice in first]:
            return None
        neighbours = {
            group: (*first[:k], choices[k], *first[k + 1 :])
            for k, group in enumerate(groups)
            if choices[k] != first[k]
        }
        if len(neighbours) < 2 or len(set(groups)) < len(groups):
            return None
        if not all(self._confined(master, first, *item) for item in neighbours.items()):
            return None
        config = copy.deepcopy(self._configs[first])
        for group, neighbour in neighbours.items():
            source = self.config(master, neighbour)
            config[group] = source[group]
            config.hydra.runtime.choices[group] = source.hydra.runtime.choices[group]
        return config

    def _confined(self, master: DictConfig, first: Choices, group: str, other: Choices) -> bool:
        """Whether the two differ only in files that fill ``group``, and all files are fixed."""
        if group not in GROUPS:
            return False
        before, after = (self._files_of(master, choices) for choices in (first, other))
        return (
            all(package == group == path.rpartition("/")[0] for path, package in before ^ after)
            and all(any(package == group for _, package in files) for files in (before, after))
            and all(self._is_fixed(path) for path, _ in before | after)
        )

    def _files_of(self, master: DictConfig, choices: Choices) -> set[tuple[str, str]]:
        """The files that make a config, each with the package that it fills."""
        if choices not in self._files:
            overrides = [*(OmegaConf.to_container(master.hydra.overrides.hydra) or ()), *choices]
            name = master.hydra.job.config_name
            listed = self.loader.compute_defaults_list(name, overrides, RunMode.RUN).defaults
            self._files[choices] = {(entry.config_path, entry.package) for entry in listed}
        return self._files[choices]

    def _is_fixed(self, path: str) -> bool:
        """Whether a file's defaults list has no ``${...}``, by which it could follow two groups."""
        if path not in self._fixed:
            file = self.loader.repository.load_config(path)
            self._fixed[path] = bool(file) and "${" not in repr(file.defaults_list)
        return self._fixed[path]
