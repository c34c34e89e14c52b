kind: q_network
weights: ??? # a .safetensors or .npz file
network: null # its name, in a file with several
activation: relu
temperature: 0 # of the softmax; 0 is greedy
actions: null # labels of its outputs; null: those of the log, sorted
columns: null # null: every observation and covariate
timed: false
memory: 0 # past steps that it reads: a number, or all
reads_burn_in: true
