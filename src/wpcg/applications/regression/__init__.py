"""Bayesian regressions on a table.

In the order of a fit: ``build`` has ``glm``, and ``table`` the same for a file. ``arguments`` reads
their arguments into a ``specification``, with the help of ``formulas``, ``families`` and
``default_priors``. ``checks`` and ``collinearity`` warn of what is wrong with the model. It becomes
a ``problem``, or with group terms a ``mixed`` one; ``base`` has what the two share. ``minimize``
works on ``potential``, and ``infer`` on ``targets``. ``estimates`` reports on either's answer.
"""
