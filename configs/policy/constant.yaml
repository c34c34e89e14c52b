kind: constant
action: null # null: each action equally often
spread: 0.0 # the standard deviation of a dose
