"""The workloads by name."""

import functools

from experiments.benchmarks import batches, imaging, low_rank, sequences, sparse

RACES = {
    "basis-pursuit": sparse.basis_pursuit,
    "batch": batches.basis_pursuits,
    "qps": batches.quadratic_programs,
    "qp-gradients": functools.partial(batches.quadratic_programs, gradients=True),
    "lasso": sparse.lasso,
    "wide-lasso": sparse.wide_lasso,
    "w8a": sparse.sparse_logistic,
    "group-logistic": sparse.group_logistic,
    "robust-pca": low_rank.robust_pca,
    "video": low_rank.video,
    "short-video": functools.partial(low_rank.video, frames=24),
    "completion": low_rank.completion,
    "latent-lrr": low_rank.latent_lrr,
    "total-variation": imaging.total_variation,
    "control": sequences.control,
    "lasso-path": sequences.lasso_path,
    "group-path": sequences.group_path,
}
# The options that take a file, and then the option that each race needs.
FILES = {
    "video": "escalator.mat, the sequence of Li, Huang, Gu and Tian",
    "w8a": "Platt's w8a from the LIBSVM collection, in svmlight format",
}
OPTIONS = {name: name for name in FILES} | {"short-video": "video"}
FIRST_CALLS = {"small-lasso": functools.partial(sparse.lasso, 30, 100, 4)} | {
    name: workload for name, workload in RACES.items() if name not in OPTIONS
}
