kind: probabilities
prefix: prob_
memory: 0 # past steps that it reads: a number, or all
reads_burn_in: true
reads_action: false # whether it reads what the staff would have chosen
reads_proxy: false # whether it reads a bandit's proxy, in place of the observation
reads_observation: null # whether it reads the observation; null tests a function, and assumes that a column does
