"""``wpcg fit``: the short form of ``wpcg run problem=glm``."""

import argparse
from collections.abc import Sequence

import yaml

from wpcg.cli import run
from wpcg.core.errors import InputError
from wpcg.pipeline.config.overrides import literal
from wpcg.pipeline.config.sources import CONF

EXAMPLES = """examples:
  wpcg fit trial.csv "cured ~ dose + site"
  wpcg fit sleep.csv "Reaction ~ Days + (Days | Subject)" seed=1
  wpcg fit claims.xlsx "claims ~ age + offset(log(years))" family=negative_binomial

`wpcg run problem=glm --help` lists the keys. Those of the problem need no `problem.` here."""


def main(argv: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(
        "wpcg fit",
        description="Fit a Bayesian regression to a table, and keep the record as `wpcg run` does.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("file", metavar="FILE", help="a CSV, TSV, Excel or Parquet file")
    parser.add_argument("formula", metavar="FORMULA", help="as in lme4, in quotes")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep over a,b,c values")
    parser.add_argument("--config-dir", metavar="DIR", help="a folder of your own options")
    parser.add_argument("--cfg", choices=["job"], help="print the config, and run nothing")
    args = parser.parse_intermixed_args(argv)
    if "~" not in args.formula:
        raise InputError(f'{args.formula!r} is no formula. Write one in quotes, as "y ~ x + z".')
    own = yaml.safe_load((CONF / "problem/glm.yaml").read_bytes())
    words = [f"problem.data={literal(args.file)}", f"problem.formula={literal(args.formula)}"]
    words += [f"problem.{w}" if w.partition("=")[0] in own else w for w in args.overrides]
    words += ["--multirun"] if args.multirun else []
    words += ["--config-dir", args.config_dir] if args.config_dir else []
    words += ["--cfg", args.cfg] if args.cfg else []
    return run.main(["problem=glm", *words])
