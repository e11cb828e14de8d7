"""The workloads by name."""

import functools

from experiments.benchmarks import low_rank, sparse

RACES = {
    "basis-pursuit": sparse.basis_pursuit,
    "batch": sparse.batch,
    "robust-pca": low_rank.robust_pca,
    "video": low_rank.video,
    "completion": low_rank.completion,
    "latent-lrr": low_rank.latent_lrr,
    "group-logistic": sparse.group_logistic,
    "lasso": sparse.lasso,
    "total-variation": sparse.total_variation,
}
# The video needs a file, and compiles what robust PCA does.
FIRST_CALLS = {"small-lasso": functools.partial(sparse.lasso, 30, 100, 4)} | {
    name: workload for name, workload in RACES.items() if name != "video"
}
