"""One self-contained HTML page of a study's results."""

import base64
import io
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from xsobol.ensemble.uncertainty import uncertainty
from xsobol.plot.grids import frames
from xsobol.reduce.results import ESTIMATOR
from xsobol.reporting import wording
from xsobol.reporting.emulator_pictures import emulator_pictures
from xsobol.reporting.pictures import Picture, has_estimates, pictures, spread_pictures, thinning
from xsobol.reporting.saving import replacing
from xsobol.reporting.views import ALONG, Section
from xsobol.reporting.wording import Source
from xsobol.summary import kinds
from xsobol.summary.methods_text import describe
from xsobol.summary.selection import label_text

_MAPS_IN_A_FRAME = 6


def write_report(
    path: Path, source: Source, sections: Mapping[str, Section], warnings: Sequence[str]
) -> None:
    title = escape(f"Sensitivity analysis of {source.name}")
    parts = [f"<h1>{title}</h1>", _paragraph(source.runs)]
    parts += [f'<p class="warning">{escape(text)}</p>' for text in warnings]
    with plt.ioff():
        for name, section in sections.items():
            parts += _output_section(name, section)
    if source.model:
        parts += ["<h2>Model</h2>", f"<pre>{escape(source.model)}</pre>"]
    if source.inputs:
        parts += ["<h2>Inputs</h2>", _facts(source.inputs)]
    style, script = (files(__package__).joinpath(f"page.{end}") for end in ("css", "js"))
    page = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">',
        f"<title>{title}</title><style>{style.read_text('utf-8')}</style></head><body>",
        *filter(None, parts),
        f"<script>{script.read_text('utf-8')}</script></body></html>\n",
    ]
    with replacing(path) as draft:
        draft.write_text("\n".join(page), "utf-8")


def _output_section(name: str, section: Section) -> Iterator[str]:
    described = section.described
    title = str(described.attrs.get("output", name))
    if ESTIMATOR in described.coords:
        title += f", by {described[ESTIMATOR].item()}"
    yield f"<h2>{escape(title)}</h2>"
    if "overall" not in section.views:
        yield from _spread(section.views["spread"])
    elif has_estimates(section.views["overall"]):
        yield from _tables(section)
        yield from _pictures(section)
    else:
        yield _paragraph(
            "There is nothing to rank: this output is constant, or too few of its runs are finite."
        )
    paragraph, _, references = describe(described).partition("\n\nReferences\n")
    yield f'<h3>Methods</h3><p class="methods">{escape(paragraph)}</p>'
    yield from (f'<p class="reference">{escape(each)}</p>' for each in references.splitlines())
    yield f"<h3>Settings</h3>{_facts(wording.settings_in_words(described))}"


def _tables(section: Section) -> Iterator[str]:
    overall = section.views["overall"]
    yield _paragraph(_introduction(overall))
    if section.is_averaged:
        yield _paragraph(
            "These are means of the cells' estimates, so they have no intervals. To get those, "
            "give the analysis aggregate=..., or report an emulator."
        )
    yield _table(wording.ranked_table(overall))
    yield _paragraph(wording.what_can_be_fixed(overall))
    if "scenarios" in section.views:
        yield _table(wording.table_by_scenario(section.views["scenarios"]))


def _pictures(section: Section) -> Iterator[str]:
    views = section.views
    for picture in pictures(views):
        yield _embedded(picture)
        if picture[0] == "dominant" and "frames" in views:
            yield _player(views["frames"])
    if section.emulator is not None:
        yield from map(_embedded, emulator_pictures(section.emulator, has_band="spread" in views))
        if section.emulator.outputs.size == len(section.emulator.table):
            members = section.emulator.outputs.squeeze()
            yield from _spread(uncertainty(members, dim=section.emulator.dim).compute())


def _spread(spread: xr.Dataset) -> Iterator[str]:
    if spread["output_mean"].size > 1:
        yield from map(_embedded, spread_pictures(spread))
    else:
        yield f"<h3>The output's spread</h3>{_facts(wording.spread_in_words(spread))}"


def _table(rows: pd.DataFrame) -> str:
    return f'<div class="wide">{rows.to_html(index=False, border=0, escape=True)}</div>'


def _embedded(picture: Picture) -> str:
    _, caption, figure = picture
    try:
        return _figure(_image(figure, caption, dpi=150), caption)
    finally:
        plt.close(figure)


def _introduction(overall: xr.Dataset) -> str:
    words = f"The table gives {wording.heading(overall)}."
    if "aggregate" in overall.attrs and kinds.kind_of(overall).pools_by_variance:
        words += " Each cell counts by its variance."
    if kinds.kind_of(overall).main.bounds(overall):
        words += " A range of ranks means that the factor's interval overlaps another's."
    return words


def _player(view: xr.Dataset) -> str:
    """The maps at each step, of which a slider shows one at a time."""
    along = view.attrs[ALONG]
    labels = [label_text(label) for label in view.get_index(along)]
    images = []
    for step, figure in enumerate(frames(view, along, top=_MAPS_IN_A_FRAME)):
        images.append(_image(figure, labels[step], dpi=100, hidden=step > 0))
    plt.close(figure)
    controls = (
        '<div class="controls"><button type="button">Play</button>'
        f'<input type="range" min="0" max="{len(images) - 1}" value="0" autocomplete="off" '
        f'aria-label="{escape(str(along))}"><output>{escape(labels[0])}</output></div>'
    )
    caption = f"The maps along {along}, on one colour scale.{thinning(view)}"
    return _figure("".join(images) + controls, caption, kind="player")


def _image(figure: Figure, description: str, *, dpi: int, hidden: bool = False) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=dpi, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    width = round(100 * figure.get_figwidth())
    return f'<img width="{width}" alt="{escape(description)}" src="{source}"{" hidden" * hidden}>'


def _figure(content: str, caption: str, kind: str = "picture") -> str:
    return f'<figure class="{kind}">{content}<figcaption>{escape(caption)}</figcaption></figure>'


def _paragraph(words: str | None) -> str:
    return f"<p>{escape(words)}</p>" if words else ""


def _facts(rows: Mapping[str, str]) -> str:
    cells = (
        f"<tr><th>{escape(key)}</th><td>{escape(words)}</td></tr>" for key, words in rows.items()
    )
    return f'<table class="facts">{"".join(cells)}</table>'
