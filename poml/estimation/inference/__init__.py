"""Where the interval comes from. The symbols are those of docs/method.md, "Intervals".

Cross-fitting gives each episode e a score Y_e, and PO-DR's estimate Ĵ is their mean. The interval is Ĵ ± t · se, with a
quantile t of Student's distribution, and

    se² = V_scores + max(V_sampling + V_prior + V_rare, 0) + V_identification.

Read the files in this order:

    scores.py          `Scores` holds the Y_e, and `Scores.variance` adds up the five parts. V_scores is the usual
                       variance of a mean.
    bridge_error.py    V_sampling and V_prior: the value bridge errs by the noise of its training episodes, and by what
                       its prior holds back. V_rare: a rare reward may not yet have met a large weight.
    identification.py  V_identification: if the proxy is weak, the interval widens to hold an Anderson–Rubin set.
    estimates.py       `Estimate.of` turns scores into a value and its interval. `Difference.of` adds a test.

`fitting/` measures the bridges' errors in each fold, and `results/evaluation.py` takes them through these steps.
The other files here build on them:

    joint.py           intervals that hold for several estimates at once
    subgroups.py       which episodes make up each subgroup
    logged.py          the scores of the logged policy, which needs no bridge
"""
