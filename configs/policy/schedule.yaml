kind: schedule
steps: ??? # a list of policies, one for each step
