"""The intraclass correlation of each connection or region."""

import numpy as np

FORM = "ICC(1,1): one-way random effects, absolute agreement, single scan"


def intraclass_correlation(features: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """ICC(1,1) of each column of `features`, shape (n_fits, n_features); NaN where it never varies.

    One-way, because scan 1 of one person has nothing in common with scan 1 of another. Unequal
    numbers of scans enter through the analysis of variance's effective group size.
    Needs two subjects, one of them with two scans.
    """
    labels, n_scans = np.unique(subjects, return_counts=True)
    n_fits, n_subjects = len(subjects), len(labels)
    grand_mean = features.mean(0)
    between, within = np.zeros((2, features.shape[1]))
    for label in labels:
        rows = features[subjects == label]
        mean = rows.mean(0)
        between += len(rows) * (mean - grand_mean) ** 2 / (n_subjects - 1)
        within += ((rows - mean) ** 2).sum(0) / (n_fits - n_subjects)
    group_size = (n_fits - (n_scans**2).sum() / n_fits) / (n_subjects - 1)
    total = between + (group_size - 1) * within
    varying = total > (1e-6 * grand_mean) ** 2
    return np.divide(between - within, total, out=np.full_like(total, np.nan), where=varying)
