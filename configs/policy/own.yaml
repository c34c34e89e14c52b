kind: own # the target that the environment is defined with
