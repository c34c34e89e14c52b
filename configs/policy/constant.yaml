kind: constant
action: null # null: each action equally often
