"""A normal with the mean (2, 0), unit sds and correlation 0.9."""


def density(a, b):
    return -((a - 2) ** 2 - 1.8 * (a - 2) * b + b**2) / 0.38
