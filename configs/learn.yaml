defaults:
  - train
  - _self_

learner:
  kind: tree # tree, linear or network
  depth: 3 # the depth of a tree
  reads: null # the columns that the policy may read; null is the observations and the covariates
  reads_action: false # it also reads the staff's choice, and so learns when to override it
  reads_proxy: false # it reads a bandit's proxy in place of the observation
  cost: null # the cost of each action, in units of the reward, as in '{treat:0.5}'
  budget: null # the largest share of rows that may get an action, as in '{treat:0.2}'
  held_out: 0.25 # the share of the episodes that is held out to evaluate the policy
  turns: 5 # rounds of policy iteration
