"""``minimize``: checks its arguments, fills in the defaults and runs the loop."""

import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any, cast

import torch

from wpcg.core.errors import InputError, check_choice, check_count, check_positive
from wpcg.core.marginals import Marginal
from wpcg.core.problem import Problem
from wpcg.core.sampling import seeded
from wpcg.core.schemes import Parallel, Scheme
from wpcg.core.solver import Solver
from wpcg.core.steps import Auto, Backtracking, Constant, StepRule, Theory
from wpcg.core.threads import serial_blas
from wpcg.driver.inexact import Inexact
from wpcg.driver.loop import Callback, Loop
from wpcg.driver.method import Method
from wpcg.driver.monitor import Monitor, is_tracked
from wpcg.driver.result import Checkpoint, Result
from wpcg.driver.workers.ranks import on_ranks
from wpcg.driver.workers.step import Workers
from wpcg.potentials.black_box import with_averages
from wpcg.potentials.masses import with_unit_masses
from wpcg.potentials.probe import probe
from wpcg.solvers.choice import candidates, check_solver, choose_solver


@on_ranks
@serial_blas()
def minimize(
    problem: Problem,
    scheme: Scheme | None = None,
    solver: Solver | None = None,
    step: StepRule | float | str | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    *,
    splitting: str = "proximal",
    inexact: Inexact | None = None,
    reference: Sequence[Marginal] | Mapping[str, Marginal] | None = None,
    diagnostics: int = 1,
    device: torch.device | str = "cpu",
    dtype: torch.dtype | str = torch.float64,
    workers: int | None = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    resume: Checkpoint | None = None,
) -> Result:
    """Minimise a functional of several distributions by WPCG.

    Args:
        problem: What to minimise.
        scheme: ``Parallel()`` (the default), ``Sequential()``, ``Random()`` or any ``Scheme``.
        solver: By default the fastest that takes the problem.
        step: A number (the paper's constant τ), a step rule, ``"theory"`` or ``"auto"``. The
            last, the default, is an accelerated method; the others run the paper's iteration.
        iterations: The most to run; each solver has a default.
        tolerance: The distance to the minimiser, in units of each block's spread, at which to
            stop; each solver has a default. 0 runs exactly ``iterations`` iterations.
        seed: With the thread count, it determines the result.
        splitting: ``"forward_backward"`` steps explicitly on V and proximally on the rest.
        inexact: Errors to inject into every step.
        reference: The ρ* for ``w2_sq``; by default the problem's closed form, if it has one.
        diagnostics: Measure W2 and the first variation every this many iterations; 0 for never.
        device: Where potentials and particles live.
        dtype: ``float64`` or ``float32``.
        workers: Processes that share the blocks of a group; by default one. It changes no number.
            If it is above 1 under torchrun or srun, their ranks are the workers.
        progress: Show a progress bar; by default in a terminal or a notebook.
        callback: Called with a ``Checkpoint`` after every iteration.
        resume: A checkpoint of the same run, to go on from.
    """
    started = time.perf_counter()
    _check_instance("problem", problem, Problem, "wpcg.Problem(...)")
    scheme = Parallel() if scheme is None else scheme
    solver = choose_solver(problem) if solver is None else solver
    _check_instance("scheme", scheme, Scheme, "wpcg.Sequential()")
    _check_instance("solver", solver, Solver, "wpcg.Quantile()")
    check_solver(solver, problem)
    rule = _step_rule(step)
    if iterations is None:
        longer = None if isinstance(rule, Auto) else solver.set_step_iterations
        iterations = longer or solver.default_iterations
    tolerance = solver.default_tolerance if tolerance is None else tolerance
    check_count("iterations", iterations, least=0)
    check_positive("tolerance", tolerance, zero=True)
    check_count("seed", seed, least=0)
    check_count("diagnostics", diagnostics, least=0)
    check_choice("splitting", splitting, ("proximal", "forward_backward"))
    explicit = splitting == "forward_backward"
    if explicit and not solver.forward_backward:
        able = ", ".join(s.name for s in candidates(problem) if s.forward_backward)
        raise InputError(f"The {solver.name} solver has no forward-backward step; {able} have.")
    if isinstance(rule, Auto) and (explicit or inexact):
        raise InputError("Forward-backward and inexact steps need a set τ, such as step=constant.")
    device, dtype = _backend(device, dtype)

    given, masses = problem, tuple(block.mass for block in problem.blocks)
    problem = with_averages(unit := with_unit_masses(problem))
    problem.potential = problem.potential.to(device, dtype)
    start = solver.init(problem, seeded(seed, 0), device, dtype)
    probe(start)
    monitor = Monitor(solver, _reference(problem, reference), diagnostics)
    team = Workers(workers, start, solver)
    method = Method(start, scheme, solver, rule, seed, explicit, inexact, masses, team)
    with _progress_bar(progress, iterations, resume) as show, team:
        callbacks = [c for c in (team.keep, show, callback) if c is not None]
        loop = Loop(
            method, iterations, tolerance, monitor, callbacks, time.perf_counter() - started
        )
        result = loop.run(resume)
    team.remark(result)
    if unit is not given:
        result.problem = given
    sampled = ("objective", "first_variation_variance") if method.epochs else ()
    result.info["estimates"] = sorted({*solver.estimates, *monitor.estimates, *sampled})
    if problem.track:
        columns = dict.fromkeys(column for row in result.rows for column in row)
        result.info["tracked"] = list(filter(is_tracked, columns))
    if monitor.reference is not None:
        result.info["reference"] = "closed form" if reference is None else "given"
    return result


def _check_instance(name: str, value: object, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be an object such as {example}, not {value!r}.")


def _step_rule(step: Any) -> StepRule:
    if step is None:
        return Auto()
    if isinstance(step, str):
        named = {rule.name: rule for rule in (Auto(), Theory(), Backtracking())}
        check_choice("A step given by name", step, tuple(named))
        return named[step]
    if not isinstance(step, StepRule | Real):
        raise InputError(f"step must be a number or an instance of wpcg.StepRule, not {step!r}.")
    return step if isinstance(step, StepRule) else Constant(cast(float, step))


def _backend(
    device: torch.device | str, dtype: torch.dtype | str
) -> tuple[torch.device, torch.dtype]:
    name = str(dtype).removeprefix("torch.")
    check_choice("dtype", name, ("float64", "float32"))
    try:
        torch.zeros(1, device=device, dtype=getattr(torch, name)).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"device {str(device)!r} cannot be used with {name}: {reason}") from error
    return torch.device(device), getattr(torch, name)


def _reference(
    problem: Problem, reference: Sequence[Marginal] | Mapping[str, Marginal] | None
) -> Sequence[Marginal] | None:
    if reference is None:
        return problem.solution
    marginals = list(reference.values() if isinstance(reference, Mapping) else reference)
    if [getattr(m, "dim", None) for m in marginals] != [block.dim for block in problem.blocks]:
        raise InputError("reference must hold one marginal for each block, of that block's dim.")
    return marginals


@contextmanager
def _progress_bar(
    progress: bool | None, iterations: int, resume: Checkpoint | None
) -> Iterator[Callback | None]:
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not progress:
        yield None
        return
    from tqdm.auto import tqdm

    initial = resume.iteration if resume else 0
    with tqdm(total=iterations, initial=initial, desc="wpcg", leave=False) as bar:

        def show(checkpoint: Checkpoint) -> None:
            row = checkpoint.rows[-1]
            bar.set_postfix(
                {k: row[k] for k in ("objective", "optimality") if k in row}, refresh=False
            )
            bar.update()

        yield show
