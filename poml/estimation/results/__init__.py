"""What a user gets back, and how it is stored.

    result.py          `Result`: all policies, their ranking and their differences
    evaluation.py      `Evaluation`: one policy's estimates, warnings and diagnostics
    subgroup_table.py  the rows of `Result.by`
    saved_results.py   a result's folder, with its scores
    saved_bridges.py   `Bridges`, and their file in that folder
    saved_modules.py   torch modules as files that run no code

What only the files of earlier releases need is in poml/legacy/results.py.
"""
