"""Refusals that know a way past them, so that all of a table's problems are told at once."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from wpcg.core.errors import InputError

T = TypeVar("T")
ROUNDS = 8  # of remedies; each uncovers the next stage's faults, and there are fewer stages
SHOWN = 20  # faults in a message


class Fault(InputError):
    """Something wrong with a table. ``remedy`` holds options that get past it; lists add up."""

    def __init__(self, *messages: str, **remedy: Any) -> None:
        super().__init__("\n".join(messages))
        self.messages, self.remedy = messages, remedy

    @classmethod
    def of(cls, faults: list["Fault"]) -> "Fault":
        remedy: dict[str, Any] = {}
        for fault in faults:
            remedy |= _added(remedy, fault.remedy)
        return cls(*(message for fault in faults for message in fault.messages), **remedy)


def _added(options: Mapping[str, Any], remedy: Mapping[str, Any]) -> dict[str, Any]:
    changed = dict(remedy)
    for key, new in remedy.items():
        if isinstance(new, list) and (old := options.get(key)) is not None:
            changed[key] = list(
                dict.fromkeys([*([old] if isinstance(old, str | int) else old), *new])
            )
    return changed


def all_at_once(
    attempt: Callable[[dict[str, Any]], T],
    options: dict[str, Any],
    advise: Callable[[dict[str, Any]], str],
) -> T:
    """``attempt(options)``, or one error that lists every fault.

    The remedies are tried in turn, so the options that ``advise`` spells out are known to work.
    """
    messages: list[str] = []
    changed: dict[str, Any] = {}
    advice = []
    for _ in range(ROUNDS):
        try:
            found = attempt(options | changed)
        except Fault as fault:
            messages += [message for message in fault.messages if message not in messages]
            before, changed = changed, changed | _added(options | changed, fault.remedy)
            if changed == before:
                break
        except InputError as error:
            if not messages:
                raise
            messages.append(str(error))
            break
        else:
            if not messages:
                return found
            advice = [advise(changed)]
            break
    if len(messages) > 1:
        more = [f"... and {len(messages) - SHOWN} more."] * (len(messages) > SHOWN)
        lines = [f"{k}. {message}" for k, message in enumerate(messages[:SHOWN], 1)]
        messages = [f"The table has {len(messages)} problems.", *lines, *more]
    raise InputError("\n".join(messages + advice))
