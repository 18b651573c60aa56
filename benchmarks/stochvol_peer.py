"""R's stochvol, with the same priors. conda-forge has it as r-stochvol."""

import io
import shutil
import subprocess
import time
from functools import cache

import numpy as np

# It reads the returns, and writes its seconds and then the draws.
_SCRIPT = """
suppressMessages(library(stochvol))
y <- scan(file("stdin"), quiet = TRUE)
set.seed(1)
seconds <- system.time(fit <- {call})[["elapsed"]]
draws <- as.matrix(para(fit))[, c({names})]
write.table(cbind(seconds, draws), col.names = FALSE, row.names = FALSE)
"""
_LIKE_OURS = 'priormu = c(0, 10), priorphi = c(20, 1.5), keeptime = "last", '
# Without leverage the correction resamples the draws, which would hide their autocorrelation.
_EXACT = "expert = list(correct_model_misspecification = TRUE), "


@cache
def is_present() -> bool:
    """Tell whether it can run, and if not say so."""
    command = ["Rscript", "-e", "library(stochvol)"]
    found = shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode
    if not found:
        print("Skipping stochvol: no Rscript on the PATH has that package.")
    return bool(found)


def run(y: np.ndarray, leverage: bool, is_default: bool = False) -> tuple[np.ndarray, float, float]:
    """Return a column of draws for each parameter, the call's seconds, and the process's."""
    options = (
        "" if is_default else _LIKE_OURS + _EXACT * leverage + "draws = 10000, burnin = 1000, "
    )
    call = f"{'svlsample' if leverage else 'svsample'}(y, {options}quiet = TRUE)"
    script = _SCRIPT.format(call=call, names='"mu", "phi", "sigma"' + ', "rho"' * leverage)
    began, values = time.perf_counter(), "\n".join(map(str, y))
    output = subprocess.check_output(["Rscript", "-e", script], input=values, text=True)
    whole, table = time.perf_counter() - began, np.loadtxt(io.StringIO(output))
    return table[:, 1:], table[0, 0], whole
