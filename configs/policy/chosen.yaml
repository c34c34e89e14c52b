kind: chosen
column: ???
memory: 0 # past steps that it reads: a number, or all
reads_burn_in: true
spread: 0.0 # of a dose: a number, or a column
