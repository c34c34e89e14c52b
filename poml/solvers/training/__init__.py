"""Training by the minimax losses. `minimax.py` is the loop, and the other files are what it is given."""
