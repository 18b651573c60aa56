"""Positions in the arrays that kernels exchange. Every row has one entry per time point.

These are rows of one array, not fields, so that a pass along time keeps a single pointer, a
panel stacks them, and one call of a model's function fills theta.
"""

# theta: h[0] ~ N(START_MEAN, START_SD^2) and h[t+1] = DRIFT + PHI h[t] + SIGMA eta[t].
# From TAIL on come up to SHAPES numbers of the errors' law, such as nu. LOG_PRIOR sums every other
# term that the step's variables enter; LOG_PRIOR_ALONE leaves out those that involve other paths.
# A model with more parameters appends them from EXTRAS on; a panel's series appends its MEAN.
DRIFT, PHI, SIGMA, START_MEAN, START_SD, RHO, TAIL = range(7)
SHAPES = 4
LOG_PRIOR, LOG_PRIOR_ALONE, EXTRAS = range(TAIL + SHAPES, TAIL + SHAPES + 3)
MEAN = EXTRAS

# data: (y - mean) / sqrt(lambda), zero in a gap; 1 where y is observed, else 0; and the derivative
# of the first row in h. Without leverage, OBSERVED may count returns of that mean square.
# A panel's series adds its RETURN, and a factor model's a known NOISE.
RESIDUAL, OBSERVED, RESIDUAL_SLOPE, RETURN, NOISE = range(5)
DATA_ROWS = 3

# Pseudo-observations: with d = h - POINT, log p(y | h) is about SCORE d - CURVATURE d^2 / 2, and
# the return's shock about SHOCK + SHOCK_SLOPE d. An average of such rows is again of that form.
POINT, SCORE, CURVATURE, SHOCK, SHOCK_SLOPE = range(5)
PSEUDO_ROWS = 5

# work: the pseudo-observations at the last path evaluated; log p(y[t], h[t+1] | h[t]); and the
# gradient of the sum of those terms. A depth says how much of it an evaluation fills.
TERMS, GRADIENT, WORK_ROWS = range(PSEUDO_ROWS, PSEUDO_ROWS + 3)
VALUE, WITH_GRADIENT, WITH_CURVATURE = range(3)
