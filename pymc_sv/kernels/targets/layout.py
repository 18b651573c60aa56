"""Positions in the arrays that kernels exchange. Every row has one entry per time point."""

# theta: h[0] ~ N(START_MEAN, START_SD^2) and h[t+1] = DRIFT + PHI h[t] + SIGMA eta[t].
# TAIL is nu or tau. LOG_PRIOR sums every other term of the model that the step's
# variables enter; LOG_PRIOR_ALONE leaves out those that involve other paths.
DRIFT, PHI, SIGMA, START_MEAN, START_SD, RHO, TAIL, LOG_PRIOR, LOG_PRIOR_ALONE = range(9)
# A model with more parameters appends them from here on.
EXTRAS = 9

# data: (y - mean) / sqrt(lambda), zero in a gap; 1 where y is observed, else 0;
# and the derivative of the first row in h.
RESIDUAL, OBSERVED, RESIDUAL_SLOPE = range(3)
DATA_ROWS = 3

# sites: with d = h - POINT, log p(y | h) is about SCORE d - CURVATURE d^2 / 2, and the
# return's shock eps is about SHOCK + SHOCK_SLOPE d. An average of sites is again a site.
POINT, SCORE, CURVATURE, SHOCK, SHOCK_SLOPE = range(5)
SITE_ROWS = 5

# work: the sites at the last path evaluated; log p(y[t], h[t+1] | h[t]); the gradient of
# the sum of those terms; and each transition's residual over its variance.
TERMS, GRADIENT, PULL = range(SITE_ROWS, SITE_ROWS + 3)
WORK_ROWS = SITE_ROWS + 3

# factor: h[t] = SHIFT + ROOT u[t] + LOW h[t+1] turns standard normals u into a path.
SHIFT, ROOT, LOW = range(3)
FACTOR_ROWS = 3

# system: the log density sum(LINEAR h - PRECISION h^2 / 2 - (h[t+1] - SLOPE h)^2 / 2 VARIANCE).
LINEAR, PRECISION, SLOPE, VARIANCE = range(4)
SYSTEM_ROWS = 4
