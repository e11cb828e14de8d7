"""Standard problems, each as one call that returns a `Problem`."""

from jadmm.models._classification import distributed_logistic, linear_svm, overlapping_group_logistic, sparse_logistic
from jadmm.models._distributed import consensus, exchange, sharing
from jadmm.models._graphs import (
    graph_clustering,
    graphical_lasso,
    latent_graphical_model,
    multi_view_clustering,
    sparse_spectral_clustering,
)
from jadmm.models._grid import lambda_max
from jadmm.models._low_rank import matrix_completion, robust_pca, tensor_completion, tensor_robust_pca
from jadmm.models._programs import linear_program, optimal_transport, quadratic_program
from jadmm.models._regression import poisson_regression, quantile_regression
from jadmm.models._signals import deblurring, isotonic_regression, trend_filtering
from jadmm.models._sparse import (
    basis_pursuit,
    basis_pursuit_denoising,
    l1_analysis,
    lasso,
    norm_regression,
    source_localization,
    sparse_regression,
    total_variation,
    trace_lasso,
)
from jadmm.models._subspaces import latent_lrr, lrr, multi_task_lrr

__all__ = [
    "basis_pursuit",
    "basis_pursuit_denoising",
    "consensus",
    "deblurring",
    "distributed_logistic",
    "exchange",
    "graph_clustering",
    "graphical_lasso",
    "isotonic_regression",
    "l1_analysis",
    "lambda_max",
    "lasso",
    "latent_graphical_model",
    "latent_lrr",
    "linear_program",
    "linear_svm",
    "lrr",
    "matrix_completion",
    "multi_task_lrr",
    "multi_view_clustering",
    "norm_regression",
    "optimal_transport",
    "overlapping_group_logistic",
    "poisson_regression",
    "quadratic_program",
    "quantile_regression",
    "robust_pca",
    "sharing",
    "source_localization",
    "sparse_logistic",
    "sparse_regression",
    "sparse_spectral_clustering",
    "tensor_completion",
    "tensor_robust_pca",
    "total_variation",
    "trace_lasso",
    "trend_filtering",
]
