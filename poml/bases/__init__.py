"""The private mathematics below the public parts: from a log's columns to the features that a last layer reads.

| Module | Job |
|---|---|
| `scaling` | puts columns on one scale |
| `feature_maps`, `curves` | fixed maps from scaled columns to features |
| `modules` | small modules from which larger maps are put together |
| `basis` | `Basis`: a scaler and some maps, as one vector of features |
| `kernel_features` | the public `kernel_features` |
| `action_terms` | products of those features with features of the action |
| `forms` | the two parts of π·g + h |
| `measure` | the part of a target policy that does not read the observation |
| `chunks`, `tables` | speed: work on few rows at a time, and features that are worked out once |
"""
