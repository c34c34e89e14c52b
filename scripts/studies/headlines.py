"""The README's figures, which it takes from the manual's tables. It fits nothing."""

from collections.abc import Iterator

from scripts.studies.common import Row, parse, parser, published, show_tables

HEADER = ["Question", "Figure", "Caveat"]


def rows() -> Iterator[Row]:
    covered, logs = (published("coverage", column, "**all**") for column in ("Covered", "Logs"))
    lasting, lasting_logs = (published("fixed", column, "`fixed_trait`") for column in ("Covered", "Logs"))
    yield [
        "Do the 95% intervals hold the truth?",
        f"on {covered} of {logs} random processes",
        f"on {lasting} of {lasting_logs} logs where a hidden trait never changes",
    ]

    short, long = (published("rows", "RMSE", "`month`", episodes) for episodes in ("500", "50,000"))
    yield [
        "Does the error vanish?",
        f"with a wave in a covariate, it falls from {short} at 500 rows to {long} at 50,000",
        "a short log can hide the wave",
    ]

    ours, theirs = (published("cartpole_cells", column, "**mean**") for column in ("Log relative MSE", "The paper's"))
    yield [
        "Is it more accurate than the paper?",
        f"on its CartPole cells, the log relative MSE is {ours}, against the paper's {theirs}",
        "that is no clear gain",
    ]

    neural, linear = (published("solvers", "Error", "`stages`", solver) for solver in ("neural", "linear"))
    yield [
        "Do the networks matter?",
        f"on `stages`, where readings may be curved, they err {neural} against the linear solver's {linear}",
        "the gain is the warm-up's. Where readings are straight, the linear solver does as well or better",
    ]

    naive, ours = (published("encoders", column, "scans") for column in ("Naive RMSE", "RMSE"))
    yield [
        "Does it work from images?",
        f"on simulated scans, the error falls from the naive {naive} to {ours}",
        "what is left is a bias toward the naive answer",
    ]

    ours, naive = (published("learning", column, "`therapy`", "tree") for column in ("Regret", "Naive learner's"))
    yield [
        "Does it learn a better policy?",
        f"on `therapy`, the default tree's regret is {ours} against a naive learner's {naive}",
        "on random processes, the naive learner does as well",
    ]

    neural, linear, stepwise = (
        published("speed_cartpole", "Times as fast as plain torch", solver)
        for solver in ("`solver=neural`", "`solver=linear`", "`solver=paper`, for each of 3 folds")
    )
    yield [
        "How fast is it?",
        f"on CartPole, {neural} times as fast as the paper's recipe in plain torch, and {linear} with `solver=linear`",
        f"the gain is from fewer steps; step for step it is {stepwise} times",
    ]


if __name__ == "__main__":
    show_tables(parse(parser(__doc__, runs=None)), headlines=(HEADER, rows()))
