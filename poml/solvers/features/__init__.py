"""The features φ(O) and ψ(Z) that the bridges and their adversaries read.

| Module | Job |
|---|---|
| `containers` | `Encoding`, which holds both sides' fitted features |
| `encoding` | `fit_encoding`, the entry point: samples and scales the rows, then fits the fixed features |
| `factor_encoding` | the default fixed features: factors, covariates and kernel features |
| `factors` | which columns and directions matter, by canonical correlation analysis |
| `learned` | adds a network's features to an encoding |
| `warm_up` | trains that network by regression |
| `regression` | the weighted regressions that the others share |
"""
