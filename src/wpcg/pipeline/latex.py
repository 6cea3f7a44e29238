"""Tables as LaTeX in plain ASCII, which pdflatex compiles without any package."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

ROWS = 40  # in one float, which cannot break across pages
FLOATS = 12  # LaTeX holds back as few as 18, so the page is cleared after so many
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_SIGNS = "times cdot pm leq geq neq approx infty to nabla partial surd sum int in ell Vert"
_COMMANDS = {
    **dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split(), strict=True)),
    **dict(zip("×·±≤≥≠≈∞→∇∂√∑∫∈ℓ‖", _SIGNS.split(), strict=True)),
}
_ESCAPES = {
    **{c: rf"\ensuremath{{\{name}}}" for c, name in _COMMANDS.items()},
    **{c: f"\\{c}" for c in "#$%&_{}"},
    **{c: f"{{{c}}}" for c in "[]*"},  # a row that began with one would be an option of \\
    **{c: rf"\texttt{{\char{ord(c)}}}" for c in '\\^~"'},
    **{c: rf"\ensuremath{{{c}}}" for c in "<>|"},
    **dict(zip("ßøØłŁæÆœŒ", (rf"\{c}{{}}" for c in "ss o O l L ae AE oe OE".split()), strict=True)),  # noqa: SIM905
    **{"−": r"\ensuremath{-}", "–": "--", "—": "---", "°": r"\ensuremath{^\circ}", "`": "{}`"},
    **{"‘": "`", "’": "'", "“": "``", "”": "''", "⁄": "/"},
}
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_MARKS, "`'^~=u.\"rHvc", strict=True))
_POWER = re.compile(r"(?<![^\s(=])(-?\d(?:\.\d+)?)e([-+]\d\d+)(?![^\s):])")
# Shrinks a table that is too wide if graphicx is loaded, and does nothing otherwise.
_FIT = (
    r"\providecommand{\resizebox}[3]{#3}",
    r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
)

Table = tuple[str, Sequence[str], Sequence[Sequence[str]]]  # caption, header and rows


def tables(contents: Iterable[Table]) -> bytes:
    """A file to ``\\input``. A long table goes on in further floats."""
    floats = [
        _float(caption + " (continued)" * (start > 0), header, rows[start : start + ROWS])
        for caption, header, rows in contents
        for start in range(0, len(rows), ROWS)
    ]
    pages = ("\n".join(floats[k : k + FLOATS]) for k in range(0, len(floats), FLOATS))
    return "\\clearpage\n".join(pages).encode("ascii")


def _float(caption: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    head, *body = (" & ".join(map(_text, row)) + r" \\" for row in (header, *rows))
    lines = [
        *(r"\begin{table}[htbp]", r"\centering\small", rf"\caption{{{_text(caption)}}}"),
        *(r"\smallskip", *_FIT, rf"\begin{{tabular}}{{{'l' * len(header)}}}"),
        *(r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}}", r"\end{table}"),
    ]
    return "\n".join(lines) + "\n"


def _text(text: str) -> str:
    """Escaped, with a number such as 2.5e-07 set as a power of ten."""
    first, *rest = _POWER.split(text)
    pieces = [escape(first)]
    for digits, power, after in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        factor = "" if digits == "1" else rf"{digits}\times"
        pieces.append(f"${factor}10^{{{int(power)}}}${escape(after)}")
    return "".join(pieces)


def escape(text: str) -> str:
    """Any text as LaTeX. A character that its fonts lack appears as its code, as in U+4E2D."""
    parts = re.split("(?<=-)(?=-)", unicodedata.normalize("NFC", text))  # or -- would be a dash
    return "{}".join("".join(map(_character, part)) for part in parts)


def _character(c: str) -> str:
    if c in _ESCAPES:
        return _ESCAPES[c]
    if c.isspace() or c.isascii():
        return c if c.isprintable() else " "
    plain = unicodedata.normalize("NFKD", c)
    if plain[0].isascii() and plain[0].isalpha() and plain[1:] in _ACCENTS:
        return f"\\{_ACCENTS[plain[1:]]}{{{plain[0]}}}"
    if plain == c or any(map(unicodedata.combining, plain)):
        return f"{{[U+{ord(c):04X}]}}"
    level = re.match("<(super|sub)>", unicodedata.decomposition(c))
    text = "".join(map(_character, plain))
    return rf"\text{level[1]}script{{{text}}}" if level else text
