"""Policy learning: score each action in each row, fit a rule to the scores, and value it on held-out episodes.

Read in this order:

    honest      splits the episodes, learns on one part, and evaluates on the other
    setup       builds the learners from a log
    learner     policy iteration, and then the fit of the final rule
    scores      each action's score Γ(a), from the bridges
    classes     the regressions of the scores; `rules` and `tree` hold the rules that come of them
    budget      Lagrange multipliers for the budgets, and a linear programme for a tree's
    decision    from scores to an action, among those that are supported and not `barred`
    policy      the learned policy; `inputs` reads its rows, and `saved_policy` stores it
    facts       what a result reports beside the value

Throughout, `seen` is a DataFrame of what the policy reads, with one row for each decision. `is_open` is a mask
[rows, actions] of the actions that a row may get.
"""
