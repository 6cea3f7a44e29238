"""The command that runs a stored sweep again."""

import re
import shlex
from pathlib import Path

from wpcg.pipeline import console
from wpcg.pipeline.record.folders import Record


def command(record: Record) -> str:
    """What runs a sweep again, less where it was kept, which means nothing to a page's reader."""
    places = ("output_dir=", "tracking.uri=", "hydra.sweep.dir=")
    words = [word for word in record["overrides"] if not word.lstrip("+").startswith(places)]
    flags = [console.near(Path(w)) if Path(w).is_absolute() else w for w in record.get("flags", ())]
    return " ".join(map(_quoted, ["wpcg", "run", "-m", *flags, *words]))


def _quoted(word: str) -> str:
    """A word with single quotes reads best in double ones, if a shell expands nothing in it."""
    return f'"{word}"' if "'" in word and not re.search(r'["$`\\!]', word) else shlex.quote(word)
