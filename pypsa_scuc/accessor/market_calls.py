"""The part of ``n.security`` that clears a market and redispatches it."""

from typing import Any

import pypsa

from pypsa_scuc.analysis.redispatch import RedispatchSummary, summarise
from pypsa_scuc.analysis.study import Study
from pypsa_scuc.market.clearing import TransferLimits, Zones, clear_market
from pypsa_scuc.market.copies import require_schedule
from pypsa_scuc.market.redispatching import redispatch
from pypsa_scuc.options import Criterion, as_security


class MarketMethods:
    """The market first, and then the redispatch. Neither changes the network."""

    _n: pypsa.Network

    def clear_market(
        self, zones: Zones = None, transfer_limits: TransferLimits = None, **arguments: Any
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
        market, result = clear_market(self._n, zones, transfer_limits, arguments)
        require_schedule(result, "The market")
        return market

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
