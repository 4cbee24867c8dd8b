"""One set of modes from several records of the same state."""

from collections.abc import Iterable

import numpy as np
import scipy.linalg
import scipy.optimize

from semis_jax.applications.structural.modes import Modes

# Two records show the same mode if its frequencies are within this share and its MAC is above this.
_MOST_GAP, _LEAST_MAC = 0.15, 0.8
# Temperature moves a frequency by less than this share.
_USUAL_GAP = 0.03
# Modes that come with no covariance count alike.
_LEAST_VARIANCE = 1e-16


def pool_modes(records: Iterable[Modes]) -> Modes:
    """Combine the modes of several records of one state, with the same channels.

    Each mode is the mean of its estimates, weighted by their precision. Where they scatter by more
    than their errors, the pooled error grows to match. A mode that only some records show is kept.

    Args:
        records: The modes identified in each record.

    Returns:
        The pooled modes, in rising frequency, with no covariance between two of them.

    Raises:
        ValueError: If there is no record, or the numbers of channels differ.

    Examples:
        >>> monday = structural.Modes([5.90], [[0.5, 0.9]])
        >>> tuesday = structural.Modes([5.94, 14.8], [[-0.5, -0.9], [0.9, -0.5]])
        >>> structural.pool_modes([monday, tuesday]).frequencies.round(2).tolist()
        [5.92, 14.8]
    """
    records = list(records)
    counts = [modes.shapes.shape[1] for modes in records]
    if len(set(counts)) != 1:
        raise ValueError(f"Pooling needs records with the same channels. Their counts: {counts}.")
    if len(records) == 1:
        return records[0]
    groups = _groups(records)
    pooled = sorted(map(_pooled, groups), key=lambda mode: mode.frequencies[0])
    warnings = [
        f"Record {index + 1}: {warning}"
        for index, modes in enumerate(records)
        for warning in modes.warnings
    ]
    return Modes(
        _stacked(pooled, "frequencies"),
        _stacked(pooled, "shapes"),
        scipy.linalg.block_diag(*(mode.covariance for mode in pooled)),
        damping=_stacked(pooled, "damping"),
        damping_deviations=_stacked(pooled, "damping_deviations"),
        warnings=[*warnings, *_disagreements(groups, len(records))],
    )


def _stacked(modes: list[Modes], name: str) -> np.ndarray:
    return np.concatenate([getattr(mode, name) for mode in modes])


def _groups(records: list[Modes]) -> list[list[Modes]]:
    """The estimates of each mode. A record gives a group at most one."""
    groups = [[records[0].select([index])] for index in range(len(records[0]))]
    for modes in records[1:]:
        known = [group[0] for group in groups]
        gaps = np.abs(np.log(modes.frequencies[:, None] / _stacked(known, "frequencies")))
        mac = (modes.shapes @ _stacked(known, "shapes").T) ** 2
        is_near = (gaps < _MOST_GAP) & (mac > _LEAST_MAC)
        costs = np.where(is_near, gaps + 1 - mac, 2.0)
        partners = dict(zip(*scipy.optimize.linear_sum_assignment(costs), strict=True))
        for index in range(len(modes)):
            if index in partners and is_near[index, partners[index]]:
                groups[partners[index]].append(modes.select([index]))
            else:
                groups.append([modes.select([index])])
    return groups


def _pooled(group: list[Modes]) -> Modes:
    shapes, covariances = _stacked(group, "shapes"), np.array([mode.covariance for mode in group])
    frequency, of_frequency = _mean(_stacked(group, "frequencies")[:, None], covariances[:, :1, :1])
    shape, of_shape = _mean(shapes * np.sign(shapes @ shapes[0])[:, None], covariances[:, 1:, 1:])
    variances = _stacked(group, "damping_deviations")[:, None, None] ** 2
    damping, of_damping = _mean(_stacked(group, "damping")[:, None], variances)
    return Modes(
        frequency,
        shape[None],
        scipy.linalg.block_diag(of_frequency, of_shape),
        damping=damping,
        damping_deviations=np.sqrt(of_damping[0]),
    )


def _mean(rows: np.ndarray, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean, and its covariance times the squared Birge ratio if that is above 1."""
    covariances = covariances + _LEAST_VARIANCE * np.eye(rows.shape[1])
    precisions = 1 / np.trace(covariances, axis1=1, axis2=2)
    weights = precisions / precisions.sum()
    mean = weights @ rows
    scatter = precisions @ np.sum((rows - mean) ** 2, axis=1) / max(len(rows) - 1, 1)
    return mean, max(scatter, 1.0) * np.tensordot(weights**2, covariances, axes=1)


def _disagreements(groups: list[list[Modes]], count: int) -> list[str]:
    spans = (_stacked(group, "frequencies") for group in groups)
    findings = [
        f"one mode lies between {span.min():.4g} and {span.max():.4g} Hz"
        for span in spans
        if span.max() > (1 + _USUAL_GAP) * span.min()
    ]
    if 2 * sum(len(group) == count for group in groups) < sum(map(len, groups)) / count:
        findings.append("they share few of their modes")
    return [f"The records may not be of one state: {finding}." for finding in findings[:1]]
