"""Keeps the credentials in a tracking URI out of everything that is printed or stored.

A URI is hidden as soon as it is read, so configs only ever hold its harmless form.
"""

import re
from urllib.parse import unquote

_USER = re.compile(r"(?<=://)(.+)(?=@)")  # greedy: a password may hold an unescaped @ or /
_QUERY = re.compile(r"[?&;][\w-]*(?:pass|pwd|token|secret|key|sig)[\w-]*=([^&;]+)", re.IGNORECASE)
_MASK = "***"
_hidden: dict[str, str] = {}


def hide(uri: str) -> str:
    """The URI with its credentials masked; ``reveal`` undoes it in this process."""
    if uri.startswith(("sqlite:", "file:")):
        return uri
    masked = _QUERY.sub(lambda m: m[0].removesuffix(m[1]) + _MASK, _USER.sub(_MASK, uri))
    if masked != uri:
        _hidden[masked] = uri
    return masked


def reveal(uri: str) -> str:
    return _hidden.get(uri, uri)


def split_login(uri: str) -> tuple[str, str, str]:
    """The URI without its login, the user name and the password."""
    if not (login := _USER.search(uri)):
        return uri, "", ""
    user, _, password = login[1].partition(":")
    return uri.replace(f"{login[1]}@", "", 1), unquote(user), unquote(password)


def scrub(text: str) -> str:
    """A library's message without any credential that has been hidden."""
    for masked, uri in _hidden.items():
        text = text.replace(uri, masked)
        for secret in (*_USER.findall(uri), split_login(uri)[2], *_QUERY.findall(uri)):
            text = text.replace(secret, _MASK) if secret else text
    return text
