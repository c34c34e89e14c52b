defaults:
  - override /policy@_global_.policy: probabilities

source: table
path: ???
burn_in: 0
episode: episode
step: step
action: action # one column, or a list of them
action_kind: discrete # or continuous, for a dose or a price
reward: reward
terminated: terminated
observations: null # null: the columns that begin with obs_
proxies: null # null: the columns that begin with proxy_
covariates: null # null: the columns that begin with cov_; or rest, for every column with no other role
categorical: []
text: [] # columns of free text
ignore: []
ends: null # without a terminated column: terminated or cut_off
missing: error # or impute
max_gap: null
time_format: null
encoding: null
delimiter: null
decimal: null # point or comma
truncated: null # marks where the log was cut off
cluster: null # a site, household or user
weight: null # each episode's sampling weight
censored: null # in a wide table, the stem of the flags that say who was lost
sheet: null # the sheet to read, in an Excel workbook
