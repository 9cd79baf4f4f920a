"""A scorecard's page, with the figures that it shows. `card` is a `Scorecard`."""

from pathlib import Path
from typing import Any

from knownbrain.reports import pages
from knownbrain.reports.figures import PaperFigure, paper_style, printed
from knownbrain.scoring import brain_maps, paper_tables, shown
from knownbrain.scoring.findings import findings
from knownbrain.scoring.methods import Methods
from knownbrain.scoring.scatter import scatter_figures


def write_report(card: Any, folder: Path) -> None:
    """report.html and figures/."""
    scatters = list(scatter_figures(card))
    maps = [*brain_maps.regional_maps(card), *brain_maps.t_maps(card)]
    further = dict(_of_sections(card))
    for figure in (*(one for two in scatters for one in two), *maps, *further.values()):
        figure.save(folder / "figures")
    page = pages.fill(
        "scorecard.html",
        manifest=card.manifest,
        simulation=card._simulation,
        findings=findings(card),
        confidence=shown.confidence(card),
        silent=[row for row in card.scores if not row["measure"]],
        scores=list(paper_tables.score_tables(card, whole=False)),
        scatters=scatters,
        groups=list(paper_tables.group_tables(card)),
        sections=card.sections,
        further=further,
        maps=maps,
        quality=list(paper_tables.quality_tables(card)),
        comparisons=list(paper_tables.comparison_tables(card)),
        regions=list(paper_tables.score_tables(card, whole=True)),
        methods=Methods.of(card),
    )
    (folder / "report.html").write_text(page, "utf-8", "replace")


def _of_sections(card: Any) -> list[tuple[str, PaperFigure]]:
    with paper_style():
        drawn = (own for own in card.sections if own.draw and own.rows)
        return [(own.name, printed(own.name, own.title, own.draw(own.rows))) for own in drawn]
