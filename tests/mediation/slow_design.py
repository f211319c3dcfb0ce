"""The terms that the design adds to a run's regressions, as plain columns for least squares."""

import numpy as np


def residuals(y, *columns):
    design = np.column_stack([np.ones(len(y)), *columns])
    return y - design @ np.linalg.lstsq(design, y, rcond=None)[0]


def design_columns(run, kept=slice(None), covariates=()):
    """Of a run with two conditions that is in the order of time and long enough for them all.

    The design as a whole must not confound the treatment with a trend.
    """
    z, time = (run[name].to_numpy(float) for name in ("treatment", "trial"))
    position = (time - time[0]) / np.ptp(time) * (len(time) - 1)
    fading = np.log1p(position)
    terms = [
        (position, True),
        (np.r_[z[:-1].mean(), z[:-1]], False),
        (fading, True),
        ((z - z.mean()) * (fading - fading.mean()), False),
        (position**2, True),
    ]
    z, covariates, columns = z[kept], [run[name].to_numpy()[kept] for name in covariates], []
    for term, is_trend in terms:
        left = residuals(z, *covariates, *columns, term[kept]).var()
        if is_trend and left >= residuals(z, *covariates).var() / 20:
            columns.append(term[kept])
        else:
            columns.append(residuals(term[kept], z, *covariates, *columns))
    return np.column_stack(columns)
