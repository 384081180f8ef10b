"""From a folder to the page."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchsne import _storage
from torchsne._errors import InputError, counted
from torchsne._report import wording
from torchsne._report.changes import changes
from torchsne._report.findings import figures, findings
from torchsne._report.sweeps import sweep_findings
from torchsne._report.thin import thin
from torchsne._runs.folder import CONFIG, MANIFEST, REPORT, read_json
from torchsne._runs.pictures import is_pooled
from torchsne._runs.record import Record

if TYPE_CHECKING:
    import jinja2

MAX_BYTES = 1_500_000
"""As an attachment to a mail, which makes it a third larger, the page is then still under 2 MB."""
_MOST_STATES = 500


@functools.cache
def _template() -> "jinja2.Template":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torchsne._report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=wording.number,
        percent=wording.percent,
        counted=counted,
        clipped=wording.clipped,
        model_name=wording.model_name,
    )
    return environment.get_template("page.html")


def _rendered(**parts: Any) -> bytes:
    # A label may hold half of a surrogate pair, if it came from a file name.
    return _template().render(parts).encode(errors="replace")


def _sweep_page(path: Path) -> bytes:
    settings = read_json(path / MANIFEST).get("settings", {})
    return _rendered(mode="sweep", findings=sweep_findings(path), settings=settings, summary={}, versions={})


def _run_page(record: Record) -> bytes:
    choices = record.choices
    parts = {
        "mode": record.settings.get("mode"),
        "findings": findings(record),
        "figures": figures(record.summary),
        "summary": record.summary,
        "settings": record.settings,
        "versions": record.config.get("versions", {}),
        "choices": choices,
        "thin": thin(record.summary, choices),
    }
    pooled = is_pooled(record.summary)
    table = None if choices is None else changes(choices, _MOST_STATES, pooled)
    page = _rendered(**parts, changes=table)
    while len(page) > MAX_BYTES and choices is not None and table is not None and len(table.states) > 1:
        table = changes(choices, len(table.states) // 2, pooled)
        page = _rendered(**parts, changes=table)
    return page


def write_report(run_dir: _storage.Location, out: _storage.Location | None = None) -> Path:
    """Write the page of a run or a sweep, by default as `report.html` in its folder.

    The same run gives the same bytes, wherever its folder lies.

    Raises:
        InputError: The folder holds no run, or one of its files is damaged.
    """
    path = Path(run_dir)
    if (path / MANIFEST).is_file():
        page = _sweep_page(path)
    elif (path / CONFIG).is_file():
        page = _run_page(Record(path))
    else:
        raise InputError(
            f"{path} holds no run: it has no {CONFIG}. Give the folder of one run, or of a sweep."
        )
    target = path / REPORT if out is None else Path(out)
    with _storage.replacing(target) as file:
        file.write(page)
    return target
