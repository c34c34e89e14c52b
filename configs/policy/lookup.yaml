kind: lookup
table: ??? # a file, a mapping, or a list with an entry for each observation
timed: false
memory: 0 # past steps that it reads: a number, or all
reads_burn_in: true
