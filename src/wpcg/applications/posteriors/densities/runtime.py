"""Running a user's torch code in float64, with zero density outside each distribution's support.

torch's default dtype, its validation switch and its random state belong to the whole process. So
none is touched: a function mode and a trace function, which belong to one thread, do the work.
"""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.overrides import TorchFunctionMode

from wpcg.applications.posteriors.densities.tape import Call, mapped, tensors

_NEED_FLOATS = {  # these do not promote integers themselves
    *("matmul", "__matmul__", "__rmatmul__", "mv", "mm", "dot", "einsum", "linear"),
    *("binary_cross_entropy", "binary_cross_entropy_with_logits"),
}
_RANDOM = {  # those that distributions draw with
    *("rand", "randn", "normal", "normal_", "uniform_", "exponential_", "cauchy_", "bernoulli"),
    *("multinomial", "_standard_gamma", "_sample_dirichlet"),
}
_CHECKS = (Distribution.__init__.__code__, Distribution._validate_sample.__code__)
_WRAPPERS = {  # their parts see to the support, and know better which entries count
    *("Independent", "MixtureSameFamily"),
    *("MaskedDistribution", "ExpandedDistribution", "MaskedMixture"),
}


class Precision(TorchFunctionMode):
    """Makes what would get torch's default dtype in that of ``like``, and brings data to it.

    Left alone, float32 data make a product fail, and silently round a scalar's terms to float32.

    Attributes:
        calls: If a list, every operation is appended to it.
        generator: If given, the source of random numbers.
    """

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.dtype, self.device = like.dtype, like.device
        self.other = torch.float32 if like.dtype == torch.float64 else torch.float64
        self.calls: list[Call] | None = None
        self.generator: torch.Generator | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), dict(kwargs or {})
        if func is Tensor.float:
            func, args = Tensor.to, (args[0], self.dtype)
        args = [self.dtype if arg is torch.float32 else arg for arg in args]
        if kwargs.get("dtype") is torch.float32:
            kwargs["dtype"] = self.dtype
        if self.generator is not None and name in _RANDOM:
            kwargs["generator"] = kwargs.get("generator") or self.generator
        given = [arg for arg in args if isinstance(arg, Tensor)]
        if len(given) > 1 and any(x.dtype == self.dtype for x in given):
            kept = name == "__setitem__" or name.startswith("__i") or name[-2:].count("_") == 1
            args[kept:] = [self._matched(arg, name in _NEED_FLOATS) for arg in args[kept:]]
        out = self.apply(func, args, kwargs)
        if not isinstance(out, Tensor) or out.dtype != self.other or kwargs.get("dtype"):
            return out
        if self.other != torch.get_default_dtype() or name in ("to", "double", "type"):
            return out
        if any(x.is_floating_point() for x in given):
            return out
        try:  # the dtype came from the default: once more, so that no digit is lost
            if func is torch.where:
                args[1:] = [self.apply(torch.tensor, [x], {"dtype": self.dtype}) for x in args[1:]]
            elif given and name not in ("linspace", "arange", "full"):
                args = [self._matched(arg, True) for arg in args]
            else:
                kwargs["dtype"] = self.dtype
            out = self.apply(func, args, dict(kwargs))
        except (TypeError, RuntimeError):
            pass
        return self._matched(out, True) if out.dtype != self.dtype else out

    def apply(self, func: Any, args: Any, kwargs: dict[str, Any] | None = None) -> Any:
        kwargs = dict(kwargs or {})
        if self.calls is None:
            return func(*args, **kwargs)
        first = next(tensors(args), None)
        version = None if first is None else first._version
        out = func(*args, **kwargs)
        writes = first is not None and first._version != version
        self.calls.append(Call(func, mapped(lambda x: x, list(args)), kwargs, out, writes))
        return out

    def _matched(self, arg: Any, integers: bool) -> Any:
        if not isinstance(arg, Tensor):
            return arg
        dtype = self.dtype if integers or arg.is_floating_point() else arg.dtype
        same = (dtype, self.device) == (arg.dtype, arg.device)
        return arg if same else self.apply(Tensor.to, [arg, self.device, dtype])


class Runtime(Precision):
    """Also keeps the distributions to their supports, and rewrites what ``torch.vmap`` refuses.

    Attributes:
        validate: Whether distributions raise at a bad argument, as they would by default.
        margins: If a list, it gets how far each value lies within each bound on it.
    """

    def __init__(self, like: Tensor, validate: bool) -> None:
        super().__init__(like)
        self.validate, self.checking = validate, 0
        self.margins: list[Tensor] | None = None
        self._cut: dict[int, tuple[Tensor, Tensor]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if self.checking and not self.validate and name in ("__bool__", "_is_all_true"):
            return True
        if self._cut:
            args, kwargs = mapped(self.current, (args, kwargs))
        if name == "__getitem__":
            args = args[0], mapped(self._as_index, args[1])
        if func is Tensor.__setitem__ and _is_masked_fill(*args):
            func = Tensor.masked_fill_
        elif func is torch.linalg.cholesky and not self.validate:
            func = _cholesky_or_nan
        return super().__torch_function__(func, types, args, kwargs)

    def current(self, value: Any) -> Any:
        """What a ``log_prob`` returned stands for its values cut to the support."""
        while id(value) in self._cut:
            value = self._cut[id(value)][1]
        return value

    def _as_index(self, index: Any) -> Any:
        """A table's numbers arrive as floats, group numbers among them."""
        is_data = isinstance(index, Tensor) and index.is_floating_point()
        if is_data and not index.requires_grad and (index == index.round()).all():
            return self.apply(Tensor.long, [index])
        return index

    def trace(self, frame: FrameType, event: str, _: Any) -> Callable[..., Any] | None:
        """Watches the distributions' own checks, and their ``log_prob``."""
        code = frame.f_code
        if (code.co_name != "log_prob" and code not in _CHECKS) or code.co_argcount < 2:
            return None
        law, value = (frame.f_locals[name] for name in code.co_varnames[:2])
        if not isinstance(law, Distribution):
            return None
        if code is _CHECKS[0]:
            law._validate_args = self.validate
        self.checking += code in _CHECKS

        def leave(frame: FrameType, event: str, out: Any) -> Callable[..., Any]:
            if event == "return" and code in _CHECKS:
                self.checking -= 1
                if code is _CHECKS[0]:
                    law._validate_args &= self.validate
            elif event == "return" and isinstance(out, Tensor) and isinstance(value, Tensor):
                self._confine(law, value, out)
            return leave

        frame.f_trace_lines = False
        return leave

    def _confine(self, law: Distribution, value: Tensor, out: Tensor) -> None:
        if type(law).__name__ in _WRAPPERS:
            return
        cut = self.current(out)
        for x, constraint in _constrained(law, value):
            for outside, margin in _bounds(x, constraint, self.margins is not None):
                if events := getattr(constraint, "event_dim", 0):
                    outside = outside.flatten(-events).any(-1)
                if outside.ndim <= out.ndim:
                    cut = torch.where(outside, -torch.inf, cut)
                if self.margins is not None:
                    self.margins.append(margin)
        if cut is not (last := self.current(out)):
            self._cut[id(last)] = last, cut


def _constrained(law: Distribution, value: Tensor) -> Iterator[tuple[Tensor, Any]]:
    """The value and the arguments, each with its constraint. A negative scale gives NaN anyway."""
    try:
        yield value, law.support
        for name, constraint in law.arg_constraints.items():
            if name != "scale" and isinstance(argument := vars(law).get(name), Tensor):
                yield argument, constraint
    except NotImplementedError:  # a user's own class need not declare them
        return


def _bounds(x: Tensor, constraint: Any, measured: bool) -> Iterator[tuple[Tensor, Any]]:
    """For each bound, where ``x`` is beyond it and, if ``measured``, how far within it."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    lower = 0 if constraint is constraints.simplex else getattr(constraint, "lower_bound", None)
    if lower is not None:
        yield x < lower, x.double() - lower if measured else None
    if (upper := getattr(constraint, "upper_bound", None)) is not None and not constraint.event_dim:
        yield x > upper, upper - x.double() if measured else None


def _is_masked_fill(target: Tensor, index: Any, value: Any) -> bool:
    is_mask = isinstance(index, Tensor) and index.dtype == torch.bool
    return is_mask and index.shape == target.shape and isinstance(value, int | float)


def _cholesky_or_nan(*args: Any, **kwargs: Any) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(*args, **kwargs)
    return torch.where(failed[..., None, None] == 0, factor, torch.nan)


_cholesky_or_nan.__name__ = "linalg_cholesky"


@contextmanager
def working_in(like: Tensor, validate: bool = False) -> Iterator[Runtime]:
    """Run a user's code in the dtype of ``like``. Pass what it returns through ``current``."""
    runtime, tracer = Runtime(like, validate), sys.gettrace()
    with runtime:
        sys.settrace(runtime.trace)
        try:
            yield runtime
        finally:
            sys.settrace(tracer)


def explain(error: BaseException) -> str:
    """An exception from a user's code in one line, with the last place in that code."""
    ours = str(Path(__file__).parents[2])
    own = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((ours, "<frozen"))
        and not {"site-packages", "dist-packages"} & set(Path(frame.filename).parts)
    ]
    place = f" at line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""
    text = " ".join(str(error).split("\n")[0].split()).partition(", but found invalid")[0]
    return f"{type(error).__name__}{place}: {text[:300].rstrip('.:')}"
