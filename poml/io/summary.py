"""The content of result.json in tables and words, for the terminal and the report. Needs no torch."""

import textwrap
from html import escape
from typing import Any

from poml.io.grid import Grid, digits, wrapped
from poml.io.overlap import doses_without_overlap, overlap_grids

RESULT_FILE = "result.json"
RESULT_FORMAT = 1
TITLES = {
    "po_dr": "PO-DR",
    "po_mql": "PO-MQL",
    "po_mwl": "PO-MWL",
    "dr": "naive DR",
    "mql": "naive MQL",
    "mwl": "naive MWL",
    "history_dr": "history DR",
    "two_stage": "two-stage LS",
    "oracle_dr": "oracle DR",
    "oracle_mql": "oracle MQL",
    "oracle_mwl": "oracle MWL",
}
LISTED_DOSES = 10
LEANED_ON = 5  # columns that are printed for each role


def title_of(estimator: str) -> str:
    """A user's own estimator goes by its name."""
    return TITLES.get(estimator, estimator)


def truth_text(value: float, se: float = 0.0) -> str:
    """With the same digits wherever it stands, and with its error if it is by Monte Carlo."""
    return f"{digits(value, se)} ± {digits(se, se)}" if se else f"{value:.5g}"


def headline(result: dict[str, Any]) -> str:
    settings, data = result["settings"], result["data"]
    horizon = "no horizon" if settings["horizon"] is None else f"horizon {settings['horizon']}"
    return (
        f"{data['transitions']:,} transitions in {data['episodes']:,} episode{'s' * (data['episodes'] != 1)}; "
        f"gamma {settings['gamma']:g}, "
        f"{horizon}; {settings['solver']} solver, {settings['folds']} fold(s); "
        f"fitted in {result['seconds']['fit']:.1f} s{whom(result)}"
    )


def whom(result: dict[str, Any]) -> str:
    """What a headline adds if the question was restricted to the rows with overlap."""
    population = result["data"].get("population")
    if not population:
        return ""
    return (
        f". This speaks only of the {population['episodes']:,} of {population['of']:,} rows with overlap, and not of "
        f"those where {', or where '.join(population['without'])}."
    )


def grids(result: dict[str, Any]) -> list[Grid]:
    """All tables, of which the first are each policy's and then the ranking."""
    found = [_estimates(result, name, list(result["policies"][name]["estimates"])) for name in result["ranking"]]
    found += [_ranking(result), _differences(result), *breakdowns(result), *_identification(result)]
    return found + overlap_grids(result) + _bounds(result) + _leaned_on(result)


def brief_grids(result: dict[str, Any]) -> list[Grid]:
    """The answer, and what the user asked for beside it. Of a plain run, they fit one screen."""
    if len(result["policies"]) > 1:
        found = [_ranking(result), _differences(result, with_confounding=False)]
    else:
        [(name, each)] = result["policies"].items()
        shown = [key for key, estimate in each["estimates"].items() if key.startswith("po_") or "ci" in estimate]
        found = [_estimates(result, name, shown), _differences(result, is_brief=True)]
    return found + breakdowns(result) + overlap_grids(result) + _bounds(result)


def _interval(result: dict[str, Any]) -> str:
    return f"{100 * result['settings']['level']:g}% interval"


def _estimates(result: dict[str, Any], name: str, estimators: list[str]) -> Grid:
    estimates, truth = result["policies"][name]["estimates"], result["policies"][name]["truth"]
    rows = [[title_of(key), *_cells(estimates[key], _error_of_its_dr(key, estimates))] for key in estimators]
    header = ["Estimator", "Value", "s.e.", _interval(result)]
    if truth:
        header.append("Error")
        for row, key in zip(rows, estimators, strict=True):
            gap = estimates[key]["value"] - truth["value"]
            row.append(f"{gap / abs(truth['value']):+.1%}" if truth["value"] else "")
        error = digits(truth["se"], truth["se"]) if truth["se"] else "exact"
        rows.append(["true value", digits(truth["value"], truth["se"]), error, "", ""])
    return Grid(f"Policy: {name}", header, rows)


def _contrasts(result: dict[str, Any], with_confounding: bool = True) -> list[tuple[str, dict[str, Any]]]:
    contrasts = [(f"{pair['first']} minus {pair['second']}", pair) for pair in result["differences"]]
    for name in result["ranking"]:
        each = result["policies"][name]
        contrasts.append((f"{name} minus logged", each["tests"]["logged"]))
        if "null_value" in each["tests"]:
            contrasts.append((f"{name} minus {result['settings']['null_value']:g}", each["tests"]["null_value"]))
        if each["confounding"] and with_confounding:
            contrasts.append((f"{name}: bias from ignoring the hidden state", each["confounding"]))
    return contrasts


def _differences(result: dict[str, Any], with_confounding: bool = True, is_brief: bool = False) -> Grid:
    header = ["Difference", "Value", "s.e.", _interval(result), "p", "Sign", "Robustness"]
    rows = [_contrast(*each) for each in _contrasts(result, with_confounding)]
    if is_brief:
        header, *rows = [[row[at] for at in (0, 1, 3, 5)] for row in (header, *rows)]
    return Grid("Paired differences", header, rows)


def _bounds(result: dict[str, Any]) -> list[Grid]:
    rows = [
        [name, _span(each["bounds"], each["se"] if "se" in each else each["estimates"]["po_dr"]["se"])]
        for name, each in [*result["policies"].items(), *_contrasts(result)]
        if "bounds" in each
    ]
    if not rows:
        return []
    title = f"With leftover confounding of strength {result['settings']['leftover']:g}"
    return [Grid(title, ["", _interval(result)], rows)]


def _leaned_on(result: dict[str, Any]) -> list[Grid]:
    rows = []
    for name, each in result["policies"].items():
        for role, shares in each["diagnostics"]["reliance"].items():
            leading = [f"{column} {share:.0%}" for column, share in [*shares.items()][:LEANED_ON] if share >= 0.02]
            rows.append([name, role, ", ".join(leading)])
    return [Grid("Columns that the fit leaned on", ["Policy", "As", "Share"], rows)] if rows else []


def breakdowns(result: dict[str, Any]) -> list[Grid]:
    """The value by dose, and by each column's subgroups."""
    interval = _interval(result)
    found = [_dose_response(result["dose_response"], interval)] if "dose_response" in result else []
    for name, rows in result["by"].items():
        found += [_subgroups(name, rows, interval), *_about_subgroups(name, rows)]
    return found


def _identification(result: dict[str, Any]) -> list[Grid]:
    """A solver with no prior has none."""
    rows = []
    for name in result["ranking"]:
        if found := result["policies"][name]["diagnostics"]["identification"].get("po_dr"):
            rows.append([name, f"{found['f_statistic']:,.0f}", f"{found['slope']:.2f}", f"{found['widening']:.2f}"])
    header = ["Policy", "First-stage F", "First-stage slope", "Interval widened by"]
    return [Grid("How well the log identifies the value", header, rows)] if rows else []


def _error_of_its_dr(estimator: str, estimates: dict[str, Any]) -> float:
    """MQL and MWL have no standard error, so they get the digits of the DR that has the same bridges."""
    family = estimator.removesuffix("mql").removesuffix("mwl")
    return estimates.get(f"{family}dr", estimates["po_dr"])["se"]


def _ranking(result: dict[str, Any]) -> Grid:
    """Its title names a winner only if the log settles every one of its differences."""
    policies, ranking = result["policies"], result["ranking"]
    rows = [
        [
            "?" if policies[name]["warnings"] else str(rank),
            name,
            *_cells(policies[name]["estimates"]["po_dr"]),
            ", ".join(warning["code"] for warning in policies[name]["warnings"]),
        ]
        for rank, name in enumerate(ranking, 1)
    ]
    leads = [pair["settled"] for pair in result["differences"] if pair["first"] == ranking[0]]
    logged, verdict = policies[ranking[0]]["tests"]["logged"], "the log does not settle which is best"
    if logged["settled"] and logged["value"] < 0:
        verdict = "the logged policy beats them all"
    elif all(leads):
        verdict = (
            f"{ranking[0]} is best" if logged["settled"] else f"{ranking[0]} leads, but may not beat the logged policy"
        )
    title = "Ranking by PO-DR" + (f": {verdict}" if leads and None not in leads else "")
    header = ["Rank", "Policy", "Value", "s.e.", _interval(result), "Warnings"]
    return Grid(title, header, [*rows, ["", "logged", *_cells(result["logged"]), ""]])


def _subgroups(column: str, rows: list[dict[str, Any]], interval: str) -> Grid:
    def cells(row: dict[str, Any]) -> list[str]:
        sign = "in doubt" if row["in_doubt"] else "settled" * row["settled"]
        return [
            row["group"],
            f"{row['episodes']:,}",
            _contrast_name(row),
            digits(row["value"], row["se"]),
            "none" if row["se"] is None else _span([row["joint_low"], row["joint_high"]], row["se"]),
            sign,
        ]

    return Grid(
        f"By {column}", ["Group", "Episodes", "Policy", "Value", f"Joint {interval}", "Sign"], [*map(cells, rows)]
    )


def _contrast_name(row: dict[str, Any]) -> str:
    return f"{row['policy']} minus {row['minus']}" if row["minus"] else row["policy"]


def _about_subgroups(column: str, rows: list[dict[str, Any]]) -> list[Grid]:
    """Whether they differ, and why some are in doubt."""
    tests = {_contrast_name(row): row["p_differ"] for row in rows if row["p_differ"] is not None}
    doubts = dict.fromkeys((row["group"], row["doubt"]) for row in rows if row["doubt"])
    grids = [
        Grid(f"Whether the groups of {column} differ", ["Policy", "p"], [[name, _p(p)] for name, p in tests.items()]),
        Grid(f"Why groups of {column} are in doubt", ["Group", "Reason"], [list(each) for each in doubts], 2),
    ]
    return [grid for grid in grids if grid.rows]


def _p(p_value: float) -> str:
    return "<0.001" if p_value < 1e-3 else f"{p_value:.3f}"


def _dose_response(curve: dict[str, Any], interval: str) -> Grid:
    rows, count = [], len(curve["doses"])
    for at in sorted({round((count - 1) * step / (LISTED_DOSES - 1)) for step in range(LISTED_DOSES)}):
        naive = _cells(curve["dr"][at])[::2] if "dr" in curve else []
        [is_a_guess] = doses_without_overlap(curve, [curve["doses"][at]])
        dose = f"{curve['doses'][at]:.4g}" + (" (no overlap)" if is_a_guess else "")
        rows.append([dose, *_cells(curve["po_dr"][at]), *naive])
    header = ["Dose", "PO-DR", "s.e.", interval] + ["naive DR", interval] * ("dr" in curve)
    return Grid("Dose–response curve, over the logged doses", header, rows)


def _contrast(name: str, each: dict[str, Any]) -> list[str]:
    if each["in_doubt"]:
        return [name, *_cells(each), "", "in doubt", ""]
    sign = {True: "settled", False: "too close", None: ""}[each["settled"]]
    p_value, robustness = _p(each["p_value"]), each["robustness"]
    return [name, *_cells(each), p_value, sign, "" if robustness is None else f"{robustness:.1%}"]


def verdict(result: dict[str, Any]) -> str:
    """Of a learned policy: whether to adopt it."""
    own = result["policies"]["learned"]
    lead, name = (
        own["tests"]["logged"],
        "its value after costs" if result["data"]["learning"]["net_of_costs"] else "its value",
    )
    if broken := broken_budgets(result["data"]["learning"]):
        return " ".join(broken)
    if own["warnings"]:
        return f"Keep the present practice: the estimate of {name} is warned of."
    if lead["settled"] and lead["value"] > 0:
        return f"The learned policy beats the present practice, by {digits(lead['value'], lead['se'])}."
    return "Keep the present practice: the log does not show that the learned policy earns more."


def broken_budgets(learning: dict[str, Any]) -> list[str]:
    """A sentence on each."""
    return [
        f"The budget of {each['limit']:.3g} for {each['action']} does not hold: {each['share']:.2%} of the log's rows "
        f"get it, as {each['broken']}."
        for each in learning["budgets"]
        if each["broken"]
    ]


def learning_grids(result: dict[str, Any]) -> list[Grid]:
    facts, interval = result["data"]["learning"], _interval(result)
    rows = [
        [
            name,
            *_cells(each["estimates"]["po_dr"])[::2],
            *_cells(each["tests"]["logged"])[::2],
            f"{facts['departs'][name]:.0%}",
        ]
        for name, each in result["policies"].items()
    ]
    title = f"Values{' after costs' * facts['net_of_costs']}, on {facts['held_out']:,} episodes not used for learning"
    budgets = [[each["action"], f"{each['limit']:.1%}", f"{each['share']:.1%}"] for each in facts["budgets"]]
    found = [
        Grid(
            title,
            ["Policy", "Value", interval, "Lead", interval, "Departs"],
            [*rows, ["logged", *_cells(result["logged"])[::2], "", "", ""]],
        )
    ]
    gains = any("gain" in leaf for leaf in facts["leaves"])
    leaves = [
        [
            " and ".join(leaf["if"]) or "always",
            leaf["action"],
            f"{leaf['share']:.0%}",
            "" if leaf["departs"] is None else f"{leaf['departs']:.0%}",
        ]
        + (_gain(leaf["gain"]) if "gain" in leaf else ["", ""] * gains)
        for leaf in facts["leaves"]
    ]
    if leaves:
        header = ["If", "Action", "Rows", "Departs"] + (["Gain", interval] if gains else [])
        found.append(Grid("The tree's leaves, on those episodes", header, leaves))
    if budgets:
        found.append(Grid("Budgets, on the log's rows", ["Action", "Limit", "Used"], budgets))
    return found


def _gain(gain: dict[str, Any]) -> list[str]:
    value, _, interval = _cells(gain)
    return [value, "in doubt" if gain["in_doubt"] else interval]


def rule_lines(result: dict[str, Any]) -> list[str]:
    titles = {"learned": "The rule", "naive": "The naive learner would have chosen"}
    return [
        f"{titles[name]}:\n{textwrap.indent(rule, '  ')}" for name, rule in result["data"]["learning"]["rules"].items()
    ]


def learning_text(result: dict[str, Any]) -> str:
    first, *naive = rule_lines(result)
    parts = [
        verdict(result) + whom(result).removeprefix("."),
        first,
        *(grid.text() for grid in learning_grids(result)),
        *naive,
        _closing(result),
    ]
    return "\n\n".join(map(wrapped, parts))


def warning_lines(result: dict[str, Any]) -> list[str]:
    return [
        f"{warning['code']} ({name}): {warning['message']}"
        for name, each in result["policies"].items()
        for warning in each["warnings"]
    ]


def as_text(result: dict[str, Any]) -> str:
    return "\n\n".join([wrapped(headline(result)), *(grid.text() for grid in grids(result)), wrapped(_closing(result))])


def brief_text(result: dict[str, Any]) -> str:
    parts = [wrapped(headline(result)), *(grid.text() for grid in brief_grids(result)), wrapped(_closing(result))]
    return "\n\n".join(parts)


def _closing(result: dict[str, Any]) -> str:
    warnings = [f"Warning {line}" for line in warning_lines(result)] or ["No warnings."]
    return "\n".join([*(f"Note: {note}" for note in result["data"]["notes"]), *warnings])


def as_html(result: dict[str, Any]) -> str:
    """For a notebook. The class names keep MathJax from reading a label's dollar signs."""
    style = "background: #fff4e0; color: #1c2430; border-left: 4px solid #d98200; padding: .5em .8em"
    parts = [f"<p>{escape(headline(result))}</p>"]
    if "learning" in result["data"]:
        rules = (f"<pre>{escape(line)}</pre>" for line in rule_lines(result))
        parts = [
            f"<p><b>{escape(verdict(result))}</b></p>",
            *rules,
            *(grid.html("h4") for grid in learning_grids(result)),
            *parts,
        ]
    parts += [f'<p style="{style}">Warning {escape(line)}</p>' for line in warning_lines(result)] or [
        "<p>No warnings.</p>"
    ]
    parts += [grid.html("h4") for grid in grids(result)]
    parts += [f"<p>Note: {escape(note)}</p>" for note in result["data"]["notes"]]
    return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


def _cells(estimate: dict[str, Any], error: float | None = None) -> list[str]:
    """An estimate with no error of its own has the digits of `error`."""
    if "ci" not in estimate:
        return [digits(estimate["value"], error), "", ""]
    error = estimate["se"]
    return [digits(estimate["value"], error), digits(error, error), _span(estimate["ci"], error)]


def _span(ends: list[float], error: float) -> str:
    return " to ".join(digits(end, error) for end in ends)
