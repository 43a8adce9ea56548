"""Sparse linear models with a proof of optimality, as scikit-learn estimators."""

try:
    import sklearn as _sklearn  # noqa: F401
    import tqdm as _tqdm  # noqa: F401
except ImportError as error:
    raise ImportError(
        "the estimators need scikit-learn and tqdm: pip install scikit-learn tqdm"
    ) from error

from pyomo_ddnorm.estimators.classifier import SparseClassifier
from pyomo_ddnorm.estimators.cross_validated import SparseClassifierCV, SparseRegressorCV
from pyomo_ddnorm.estimators.path import Path
from pyomo_ddnorm.estimators.regressor import SparseRegressor

__all__ = ["Path", "SparseClassifier", "SparseClassifierCV", "SparseRegressor", "SparseRegressorCV"]
