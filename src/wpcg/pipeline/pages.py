"""HTML pages that need no other file, so that they show in MLflow's artifact viewer too."""

import base64
import html
import re
from typing import Any

import jinja2
from jinja2.filters import do_mark_safe

_MEDIA = {"png": "image/png", "pdf": "application/pdf"}
_EXPONENT = re.compile(r"-?\d[\d.]*e[-+]\d+")


def render(template: str, **values: Any) -> bytes:
    """Fill a template that extends ``pipeline/base.html``. Its path starts below ``wpcg``."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("wpcg", ""), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"uri": _uri, "prose": _prose}
    return environment.get_template(template).render(values).encode(errors="replace")


def _uri(content: bytes, ending: str) -> str:
    return f"data:{_MEDIA[ending]};base64,{base64.b64encode(content).decode()}"


def _prose(text: str) -> str:
    """Text whose numbers stay whole: a browser would break 1e-05 at its hyphen."""
    return do_mark_safe(_EXPONENT.sub(r'<span class="whole">\g<0></span>', html.escape(text)))
