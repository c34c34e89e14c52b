kind: q_network
weights: ??? # a .safetensors or .npz file
network: null # the network's name, if the file has several
activation: relu
temperature: 0 # the temperature of the softmax over Q-values; 0 is greedy
actions: null # labels of its outputs; null: those of the log, sorted
columns: null # null: every observation and covariate
timed: false
memory: 0 # past steps that it reads: a number, or all
reads_burn_in: true
