"""The features φ(O) and ψ(Z) that the bridges and their adversaries read.

| Module | Job |
|---|---|
| `containers` | `Features`, which holds both sides' fitted features |
| `fixed` | `fixed_features`, the entry point: samples and scales the rows, then fits the fixed features |
| `factor_features` | the default fixed features: factors, covariates and kernel features |
| `factors` | which columns and directions matter, by canonical correlation analysis |
| `tails` | the plain linear terms of compressed columns |
| `learned` | adds a network's features to those, on each side |
| `hidden_layers` | builds that network |
| `shape_search` | chooses shapes for it to read, and makes curves of the covariates from them |
| `ramps`, `corners` | find those shapes: along single columns, and along pairs |
| `warm_up` | trains it by regression |
| `target_value` | the head by which it also learns the target's value |
| `components` | turns its outputs into a few features |
| `regression` | the weighted regressions that the others share |
"""
