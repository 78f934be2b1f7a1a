"""Flows before and after each outage, by pypowsybl's DC security analysis and by ``assess``."""

import warnings

import numpy as np
import pandas as pd
import pypowsybl as pp


def reference(network):
    """Return MW by outage and by (id, winding), for the outages that leave the grid whole."""
    branches = [*network.get_branches().index]
    three = [*network.get_3_windings_transformers().index]
    analysis = pp.security.create_analysis()
    analysis.add_single_element_contingencies(branches + three)
    boundary = network.get_boundary_lines(attributes=["paired"]).query("not paired").index
    asked = {*branches, *boundary}
    analysis.add_monitored_elements(branch_ids=sorted(asked), three_windings_transformer_ids=three)
    parameters = pp.loadflow.Parameters(
        component_mode=pp.loadflow.ComponentMode.ALL_CONNECTED,
        hvdc_ac_emulation=False,
        provider_parameters={"slackDistributionFailureBehavior": "LEAVE_ON_SLACK_BUS"},
    )
    alone = {"contingencyPropagation": "false"}
    parameters = pp.security.Parameters(load_flow_parameters=parameters, provider_parameters=alone)
    result = analysis.run_dc(network, parameters)
    flows = {
        (outage.strip(), name.strip(), ""): p
        for (outage, _, name), p in result.branch_results.p1.items()
        if name in asked
    }
    for (outage, *_, name), row in result.three_windings_transformer_results.iterrows():
        flows |= {(outage.strip(), name.strip(), side): row[f"p{side}"] for side in "123"}
    return pd.Series(flows, dtype=float).dropna()


def assessed(n):
    """Return the same of a converted network, whose every flow is a violation once rated at 0."""
    n = n.copy()
    ids = {}
    for c in ("Line", "Transformer"):
        own = n.components[c].static
        own["s_nom"] = own.s_nom.replace(np.inf, 1.0)
        own["s_max_pu"] = own["s_max_pu_emergency"] = 1e-12
        for name, row in own.iterrows():
            side = name[-1] if row.source_table == "three_windings" else ""
            ids[c, name] = row.source_index, side
    outages = [{id_: [asset]} for id_, asset in {x[0]: y for y, x in ids.items()}.items()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # One call lists no more than its worst rows.
        parts = (outages[i : i + 100] for i in range(0, len(outages), 100))
        found = pd.concat([n.security.assess({"outages": x}) for x in [[], *parts]])
    found = found.drop_duplicates(["outage", "component", "name"])
    assert set(found.kind) <= {"overload"}, found
    keys = [(x.outage or "", *ids[x.component, x.name]) for x in found.fillna("").itertuples()]
    return pd.Series(found.flow.to_numpy(), pd.MultiIndex.from_tuples(keys) if keys else None)


def largest_difference(network, n):
    """Return it in MW, and the number of flows, in the states that ``assess`` does not skip."""
    expected, found = reference(network), assessed(n)
    if found.empty:
        return 0.0, 0
    expected = expected[expected.index.get_level_values(0).isin(found.index.get_level_values(0))]
    difference = expected - found.reindex(expected.index, fill_value=0)
    return difference.abs().max(), len(difference)
