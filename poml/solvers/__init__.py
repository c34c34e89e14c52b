"""A solver fits the value bridge and the weight bridge on one fold's training episodes. Begin with `NeuralSolver.fit`.

    solver.py                 the public class, whose `fit` every solver has; own.py adapts a user's
    base.py, settings.py      what a fold hands to `fit`, what comes back, and the settings that poml's solvers share
    neural.py                 the default, which trains networks under the prior
    paper.py, closed_form.py  its siblings: the paper's recipe, and the two closed forms
    context.py, callback.py   a fit's random numbers and threads; how it is watched

They are put together from three stages: features/, then bayes/ for the prior and the closed form, then training/.
"""
