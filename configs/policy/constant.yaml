kind: constant
action: null # null: each action equally often
spread: 0.0 # of a dose
