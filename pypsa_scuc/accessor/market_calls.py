"""The part of ``n.security`` that clears a market and redispatches it."""

from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd
import pypsa

from pypsa_scuc.analysis.redispatch import RedispatchSummary, summarise
from pypsa_scuc.analysis.study import Study
from pypsa_scuc.converters.domains import DomainSource, read_domain
from pypsa_scuc.grid.tables import Snapshots
from pypsa_scuc.market.clearing import TransferLimits, clear_market
from pypsa_scuc.market.copies import require_schedule
from pypsa_scuc.market.domains import flow_based_domain
from pypsa_scuc.market.outcome import MarketSummary
from pypsa_scuc.market.redispatching import redispatch
from pypsa_scuc.market.shift_keys import ShiftKeys
from pypsa_scuc.market.zones import Zones
from pypsa_scuc.options import Criterion, as_security


class MarketMethods:
    """The market first, and then the redispatch. Neither changes the network."""

    _n: pypsa.Network

    def flow_based_domain(
        self,
        zones: Zones,
        security: Criterion = "n-1",
        gsk: ShiftKeys = "flat",
        threshold: float = 0.05,
        reliability_margin: float = 0.1,
        min_ram: float = 0.7,
        *,
        coupled: Iterable[Hashable] | None = None,
        presolve: bool = True,
        snapshots: Snapshots = None,
    ) -> pd.DataFrame:
        """Derive the grid's limits on the zones' net positions, around the network's dispatch.

        Parameters
        ----------
        zones : str or pandas.Series
            As for `clear_market`.
        security : Security, dict or str, default "n-1"
            A preventive criterion on lines and transformers.
        gsk : {"flat", "capacity", "output"}, pandas.Series or pandas.DataFrame, default "flat"
            The shift key, by which a zone's net position is spread over its buses: evenly, by the
            capacity of the plants that do not follow the weather, by the plants' present output,
            or by weights for buses, or for snapshots by buses.
        threshold : float, default 0.05
            A branch inside a zone counts if trade between two zones loads it by this share.
        reliability_margin : float, default 0.1
            The share of each rating that is held back.
        min_ram : float, default 0.7
            The share of each rating that the market gets in any case.
        coupled : list, optional
            The zones of the domain, if others trade with them by transfer limits. By default all.
        presolve : bool, default True
            Drop the rows that others imply.
        snapshots : list, optional
            By default those that were solved, or else all.

        Returns
        -------
        pandas.DataFrame
            A row for each ``snapshot``, branch (``component`` and ``name``), ``outage`` and
            ``direction``. The ``ptdf_<zone>`` and ``ptdf_<link>`` times the net positions and the
            links' power may be at most ``ram``. In MW, ``ram = f_max - frm - f0 + amr``: the
            rating, less the reliability margin and the flow without trade, plus what `min_ram`
            adds. ``f_ref`` is the flow of the dispatch, and with `coupled`, ``f_uaf`` is the part
            of ``f0`` that the other zones cause.
        """
        solved = Study.of(self._n, {"snapshots": snapshots}).snapshots
        shares = threshold, reliability_margin, min_ram
        criterion = as_security(security)
        return flow_based_domain(self._n, zones, criterion, solved, gsk, *shares, coupled, presolve)

    def clear_market(
        self,
        zones: Zones = None,
        transfer_limits: TransferLimits = None,
        *,
        domain: DomainSource | None = None,
        **arguments: Any,
    ) -> pypsa.Network:
        """Find the cheapest schedule with no limit on lines and transformers inside a zone.

        Parameters
        ----------
        zones : str or pandas.Series, optional
            A column of ``n.buses``, or the zone of each bus. By default each sub-network is one.
            Buses that are not electric need none.
        transfer_limits : dict, optional
            The MW that may be traded ``(from zone, to zone)``: a number, or a Series by snapshot.
            A direction without an entry has the sum of the normal ratings on its border. Links
            keep their own limits.
        domain : pandas.DataFrame, str or path, optional
            The table of `flow_based_domain`, one in JAO's layout, or the CSV file of either. Its
            zones trade within its rows, and need no line between them. Only borders with another
            zone can then have a transfer limit.
        **arguments
            Those of ``n.optimize``; ``horizon`` and ``overlap`` for a rolling horizon; and
            ``gap``, ``time_limit``, ``workers`` and ``progress`` as in `Security`.

        Returns
        -------
        pypsa.Network
            A copy with the market's schedule and its cost as ``objective``, the flows that it
            would cause, each bus's zonal ``marginal_price``, and ``buses.market_zone``.

        Raises
        ------
        ValueError, RuntimeError
            If no schedule exists, or none was found.
        """
        table = None if domain is None else read_domain(domain)
        market, result = clear_market(self._n, zones, transfer_limits, arguments, table)
        require_schedule(result, "The market")
        return market

    def market_summary(self) -> MarketSummary:
        """Give the net positions, prices, binding rows and congestion income of a market.

        The network is that of `clear_market`, or its `redispatch`.

        Returns
        -------
        MarketSummary
        """
        return Study.of(self._n).market

    def redispatch(
        self, security: Criterion = "n-1", markup: float = 0, **arguments: Any
    ) -> pypsa.Network:
        """Find the secure schedule that is cheapest to reach from the network's dispatch.

        A generator is paid the change in its own cost, with starts and stops, and the `markup`.
        The columns ``redispatch_cost_up`` and ``redispatch_cost_down`` replace its prices of
        energy: each is what is paid per MWh, so a refund is negative, and infinity forbids the
        move. A link from a fuel bus is paid as a generator, for its MWh in the grid. Other links
        move at their own cost. Storage moves only where it has those columns.

        Parameters
        ----------
        security : Security, dict or str, default "n-1"
            The criterion. Its gap is relative to the cost of the redispatch.
        markup : float, default 0
            Per MWh that a generator moves, up or down.
        **arguments
            Those of ``n.optimize``, and ``horizon`` and ``overlap`` for a rolling horizon.

        Returns
        -------
        pypsa.Network
            A copy with the secure schedule, its ``security.result``, and the cost of the change as
            ``objective``. Generators, links and storage have the series ``redispatch``, the change
            in MW; ``redispatch_cost``, its cost in each snapshot; and ``redispatch_status``, the
            change of the status.

        Raises
        ------
        ValueError, RuntimeError
            If no secure schedule exists, or none was found.
        """
        secure, result = redispatch(self._n, as_security(security), markup, arguments)
        require_schedule(result, "The redispatch")
        return secure

    def redispatch_summary(self, zones: Zones = None) -> RedispatchSummary:
        """Sum up a redispatch by carrier, zone, bus and snapshot, and list its causes.

        Parameters
        ----------
        zones : str or pandas.Series, optional
            As for `clear_market`. By default those of the market.

        Returns
        -------
        RedispatchSummary
        """
        return summarise(Study.of(self._n), zones)
