kind: learned
path: ??? # a policy's file, or the folder of `poml learn`
