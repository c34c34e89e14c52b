source: minari
path: ??? # a local data set's id or folder
burn_in: 0
observations: null
proxies: null
covariates: null
categorical: []
missing: error
