"""The report: one HTML page that needs no other file and runs no script."""

import base64
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import jinja2

from reserve_torch._core.findings import Findings, Table
from reserve_torch._core.storage import stamp
from reserve_torch.policy.folder import METRICS_VERSION


def as_stored(metrics: Mapping[str, Any], notes: Sequence[str]) -> dict[str, Any]:
    """The content of metrics.json."""
    return dict(metrics) | stamp("metrics", METRICS_VERSION) | {"notes": list(notes)}


def render(findings: Findings, config: str = "") -> bytes:
    """The page, in UTF-8. All text is escaped, since names and labels come from the user's log.

    Args:
        findings: What to show.
        config: The run's config as YAML, to show with them.
    """
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    environment.tests["table"] = lambda item: isinstance(item, Table)
    source = files(__package__).joinpath("page.html.j2").read_text("utf-8")
    page = environment.from_string(source).render(findings=findings, config=config)
    return page.encode()
