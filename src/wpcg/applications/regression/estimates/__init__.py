"""What a fit says: coefficients, predictions and the posterior predictive check.

``Draws`` gives them from a posterior, and ``LinearResponse`` from a mean-field result. Both have
``coefficients``, ``predict`` and ``draws``, which is all that a ``RegressionModel`` asks of them.
"""
