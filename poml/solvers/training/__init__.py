"""Training by the minimax losses. `minimax.py` is the loop, and the other files are what it is given.

trainer.py       the settings
objectives.py    what one bridge minimises: a loss, an adversary and a penalty
penalties.py     that objective under the prior
quadratics.py    its last layer's part, as matrices
plain.py         the same with no prior, as in the paper
batches.py       each step's minibatches
exact_anchor.py  how the linear system takes their noise away
optimizers.py    the optimiser and its schedule
stiffness.py     how much of each step the hidden layers take
legs.py          whether training goes on, and at which rate
history.py       the curves, the checkpoints and the trained bridges
"""
