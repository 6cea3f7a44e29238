"""The error of the finest of several solves, when its fall with the resolution is noisy."""

import numpy as np

from wpcg.core.marginals import Array


def refinement_error(values: Array, lowest_order: float, highest_order: float) -> Array:
    """Of the last row of ``values`` (levels, quantities), where each level halves a step h.

    Each quantity is fitted by limit + c·h^p, in least squares weighted by 1/h. Its error is the
    distance to that limit, plus the fit's own scatter (after Eça and Hoekstra, J. Comput. Phys.
    262, 2014). The ratio of the last two changes alone would magnify their noise. It needs three
    levels.
    """
    h = 2.0 ** np.arange(len(values))[::-1]
    root = np.sqrt(1 / h / (1 / h).sum())[:, None]
    gaps, errors, scatters = root * (values - values[-1]), [], []
    for order in np.linspace(lowest_order, highest_order, 129):
        design = root * np.c_[np.ones_like(h), h**order]
        fit = np.linalg.lstsq(design, gaps)[0]
        squares = np.square(design @ fit - gaps).sum(0)
        scatters.append(np.sqrt(squares * len(h) / max(1, len(h) - 3)))
        errors.append(np.abs(fit[0]) + scatters[-1])
    return np.asarray(np.take_along_axis(np.array(errors), np.argmin(scatters, 0)[None], 0)[0])
