"""A solver fits the value bridge and the weight bridge on one fold's training episodes. Begin with neural.py.

    solver.py                     the public class, for a method of one's own; own.py runs it
    base.py                       what poml's own solvers share
    neural.py, paper.py           the default, which trains networks, and the paper's recipe
    linear.py, deep_features.py   the closed forms

They are put together from three stages: features/, then bayes/ for the prior and the closed form, then training/.
"""
