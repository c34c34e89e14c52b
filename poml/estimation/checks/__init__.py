"""When not to trust an estimate. Nothing here sees a true value.

A check has four parts. To add one:

1. Measure it, in a file of its own here. The function returns numbers, and no words. curvature.py is an example.
2. Add the measurement to `Evidence`, in evidence.py, and take it in `Evidence.gather`. If it does not depend on the
   policy, add it to `LogFaults` there, which is measured once for the log.
3. Word it in warnings.py: write a function that reads the evidence and yields sentences, and list it in `CHECKS`. The
   function's name is the warning's code.
4. Put the threshold at which it warns into `Thresholds`, in poml/solvers/calibration.py. Each result records those.

What is measured now:

    refusals.py         refuses what leaks.py and repeats.py find, before any fit
    leaks.py            covariates and proxies that were made from the outcome
    gaps.py             an observation and a proxy that are missing together
    repeats.py          a reading that is both observation and proxy
    curvature.py        a reward that curves more than the linear solver can follow
    first_stage.py      how much the proxy says of the observation
    overlap.py          whether the log holds what a target does; regions.py finds where it does not
    held_out.py         whether the bridges' moments hold on held-out episodes
    convergence.py      gradients that were left, and estimates that still moved, when training ended
    reliance.py         which columns the bridges lean on. This is only reported, and raises no warning
"""
