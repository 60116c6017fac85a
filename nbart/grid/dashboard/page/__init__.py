"""The page as one file. Its policy lets a browser run and fetch nothing but the page's own."""

import base64
import hashlib
from functools import cache
from importlib import resources

from nbart.grid.dashboard.server import Answer


def with_report(report: str) -> Answer:
    """It carries its first report, as JSON, so that it is whole as soon as it has loaded."""
    style, script = _read("page.css"), _read("page.js")
    before, after = (
        _read("page.html").replace("{style}", style).replace("{script}", script).split("{report}")
    )
    policy = (
        f"default-src 'none'; style-src {_hash(style)}; script-src {_hash(script)}; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
    )
    text = before + report.replace("<", "\\u003c") + after  # so that no text can end the element
    return Answer("text/html; charset=utf-8", text.encode(), policy)


@cache
def _read(name: str) -> str:
    return resources.files(__name__).joinpath(name).read_text("utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
