"""What a page says of a market, and the page that compares market designs."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from pypsa_scuc.analysis.market_designs import Designs
from pypsa_scuc.market.outcome import MarketSummary
from pypsa_scuc.report import market_charts
from pypsa_scuc.report.parts import Part, Picture, Table, Text, write_page


def market_parts(title: str, summary: MarketSummary) -> Iterator[Part]:
    """Yield the zones' trade and prices and, of a flow-based market, the domain and what binds."""
    about = f"{summary.headline} Exports are positive."
    yield Table.of(title, about, summary.by_zone.reset_index())
    rows = summary.dearest_domain
    if rows.empty:
        return
    yield Text("", "The domain when congestion income is highest, with all other trade held.")
    draw = partial(market_charts.domain, summary=summary, rows=rows, borders=None)
    yield Picture.of("Flow-based domain", 5, draw)
    about = "The rows of the domain that bind, the dearest first."
    yield Table.of("", about, summary.binding)


def write_designs(designs: Designs, path: Path, name: str, sentences: list[str]) -> None:
    """Write the page of a comparison."""
    table = designs.table
    failing = table.index[~table.secure.astype(bool)]
    verdict = "Every design ends in a secure schedule."
    if len(failing):
        verdict = f"These end in NO secure schedule: {', '.join(failing)}."
    if unserved := table.unserved_energy.fillna(0).max():
        verdict += f" Up to {unserved:,.0f} MWh are unserved."
    if skipped := table.skipped.fillna(0).max():
        verdict += f" That says nothing of {skipped:,.0f} skipped outages."
    shown = table.assign(premium=100 * table.premium, gap=100 * table.gap).reset_index()
    about = "The premium is over the nodal optimum. One within the gap means nothing."
    parts: list[Part] = [
        Table.of("Market and redispatch", about, shown.loc[:, :"gap"]),
        Picture.of("Cost by market design", 3, partial(market_charts.designs, table=table)),
        Table.of("Volumes", "Of the redispatch.", table.loc[:, "up":].reset_index()),
    ]
    for design, summary in designs.markets.items():
        parts += market_parts(f"Market: {design}", summary)
    style = "" if len(failing) else "unserved" if unserved else "secure"
    title = "Market designs compared"
    write_page(path, f"{title}: {name}", title, style, [verdict, *sentences], parts)
