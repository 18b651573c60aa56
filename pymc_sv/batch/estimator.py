"""The factor filter as a covariance estimator of skfolio."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pymc_sv.batch.factor_fits import FactorRecipe, fitted_columns
from pymc_sv.batch.worker import root_seed
from pymc_sv.options import whole_number

try:
    from skfolio.moments import BaseCovariance
    from sklearn.utils.validation import validate_data
except ImportError:
    # The name must load all the same, or ``from pymc_sv import *`` would need skfolio.
    class BaseCovariance:  # type: ignore[no-redef]
        """Stands in for skfolio's."""

        def __init__(self, **options: Any) -> None:
            raise ImportError(
                'sv.FactorSVCovariance needs skfolio. Run pip install "pymc_sv[skfolio]".'
            )


class FactorSVCovariance(BaseCovariance):
    """A skfolio estimator of the next period's covariance, by factor stochastic volatility.

    ``fit`` samples :func:`build_factor_model` and filters it. ``partial_fit`` extends that filter,
    with no sampling. The covariance is in the units of the returns, squared.

    Parameters
    ----------
    factors : int, default 8
        At most one fewer than the assets are used.
    drift : float, optional
        As in :func:`filter_volatility`.
    draws, tune : int, default 300
        Of the one chain.
    options : dict, optional
        Further options of :func:`build_factor_model` and :func:`sample`. By default the model has
        ``errors="t"`` and ``common_volatility=True``.
    random_state : int, optional

    Attributes
    ----------
    covariance_ : ndarray
        As in skfolio, it is NaN for an asset that is not active: by default, one with no return in
        the last five rows, or with too few to be fitted and none since.
    state_
        The result of :func:`filter_volatility`.
    """

    __metadata_request__fit: ClassVar = {"active_mask": True}
    __metadata_request__partial_fit: ClassVar = {"active_mask": True}

    def __init__(
        self,
        factors: int = 8,
        *,
        drift: float | None = None,
        draws: int = 300,
        tune: int = 300,
        options: dict[str, Any] | None = None,
        random_state: Any = None,
    ) -> None:
        # The forecast is positive definite as it is.
        super().__init__(assume_centered=True, nearest=False)
        self.factors, self.drift, self.draws, self.tune = factors, drift, draws, tune
        self.options, self.random_state = options, random_state

    def fit(self, X: Any, y: None = None, *, active_mask: Any = None) -> "FactorSVCovariance":
        """Fit the model anew.

        Parameters
        ----------
        X : DataFrame or array_like
            Returns by date and asset, oldest first. NaN is a gap.
        y : None
            Not used.
        active_mask : array_like of bool, optional
            By date and asset, whether the asset is in the universe.
        """
        own = {"drift": self.drift, "draws": self.draws, "tune": self.tune}
        frame, active = self._rows(X, active_mask, reset=True)
        most = max(fitted_columns(frame).shape[1] - 1, 1)
        factors = min(whole_number("factors", self.factors), most)
        recipe = FactorRecipe.of(factors, own | (self.options or {}))
        self.state_ = recipe.filtered(frame, root_seed(self.random_state))
        return self._publish(frame.columns, active)

    def partial_fit(
        self, X: Any, y: None = None, *, active_mask: Any = None
    ) -> "FactorSVCovariance":
        """Take in later rows. The first call fits the model, so give it a year or more.

        Parameters
        ----------
        X, y, active_mask
            As in :meth:`fit`.
        """
        if not hasattr(self, "state_"):
            return self.fit(X, active_mask=active_mask)
        frame, active = self._rows(X, active_mask, reset=False)
        self.state_ = self.state_.extend(frame)
        return self._publish(frame.columns, active)

    def _rows(self, X: Any, mask: Any, reset: bool) -> tuple[pd.DataFrame, np.ndarray | None]:
        """Return the returns with their names and any dates, and the last row of the mask."""
        values = validate_data(self, X, reset=reset, dtype=float, ensure_all_finite="allow-nan")
        if mask is not None:
            if (mask := np.asarray(mask, bool)).shape != values.shape:
                raise ValueError(f"active_mask has the shape {mask.shape}, and X {values.shape}.")
            values = np.where(mask, values, np.nan)
        names = list(map(str, getattr(self, "feature_names_in_", range(values.shape[1]))))
        dates = X.index if isinstance(getattr(X, "index", None), pd.DatetimeIndex) else None
        return pd.DataFrame(values, dates, names), None if mask is None else mask[-1]

    def _publish(self, names: pd.Index, active: np.ndarray | None) -> "FactorSVCovariance":
        covariance = self.state_.covariance
        kept = covariance.index[self.state_._is_listed()] if active is None else names[active]
        covariance = covariance.reindex(index=kept, columns=kept)
        self._set_covariance(covariance.reindex(index=names, columns=names).to_numpy(copy=True))
        means = pd.Series(self.state_._state.parameters.mean, self.state_._names)
        self.location_ = means.reindex(names).to_numpy()
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
