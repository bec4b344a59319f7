import numpy as np


def warned(scan, *texts):
    return any(all(text in warning for text in texts) for warning in scan.provenance["warnings"])


def lengths(scan):
    return np.diff(scan.segments).ravel().tolist()


def column_cosine(a, b):
    return np.median((a * b).sum(0) / np.linalg.norm(a, axis=0) / np.linalg.norm(b, axis=0))
