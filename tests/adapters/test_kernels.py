"""The compiled forms, held to their array twins."""

import numpy as np
import pytest
import scipy.sparse

from confseq.adapters import Ball, Box, LinearProblem
from confseq.adapters._gram import add_gram, set_gram
from confseq.adapters._spectrum import tops_by_squaring


@pytest.mark.parametrize("dimension", [1, 7, 8, 9, 16, 55, 128, 129])
@pytest.mark.parametrize("count", [1, 23, 700])
def test_gram(dimension, count):
    rows, matrix = np.random.default_rng(0).normal(size=(count, dimension)), np.full((dimension, dimension), np.nan)
    set_gram(matrix, rows, 0.5)
    np.testing.assert_allclose(matrix, rows.T @ rows / 2, atol=1e-11)
    add_gram(matrix, rows[:, None], np.arange(count) / count)
    np.testing.assert_allclose(matrix, rows.T * (0.5 + np.arange(count) / count) @ rows, atol=1e-11)


@pytest.mark.parametrize("spectrum", [np.ones(30), np.arange(30.0), 0.5 ** np.arange(30), np.eye(30)[0], np.zeros(30)])
@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_squaring_is_above_the_top_eigenvalue_by_under_one_percent(spectrum, scale):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 30)))[0]
    (top,) = tops_by_squaring((basis * spectrum * scale @ basis.T)[None])
    assert spectrum.max() <= top / scale <= 1.01 * spectrum.max()


@pytest.mark.parametrize("loss", ["hinge", "logistic", "huber", "squared"])
@pytest.mark.parametrize("form", [np.asarray, np.float32, scipy.sparse.csr_array], ids=["dense", "float32", "sparse"])
@pytest.mark.parametrize(
    ("size", "wide", "intercept", "project"),
    [
        (1, False, True, None),
        (5, True, True, Box(-0.1, 0.3)),
        (5, True, False, None),
        (20, False, False, Ball(0.2, centre=0.1)),
    ],
)
def test_a_linear_model_s_steps(loss, form, size, wide, intercept, project):
    rng = np.random.default_rng(0)
    X = np.float32(rng.normal(size=(40, 10)) * (rng.random((40, 10)) < 0.4)).astype(float)
    y = np.sign(rng.normal(size=40)) if loss in ("hinge", "logistic") else 2 * rng.normal(size=40)
    problem = LinearProblem(form(X), y, mu=0.3, loss=loss, fit_intercept=intercept, project=project)
    step_sizes = 2 / np.arange(1.0, 7)
    steps, after = problem._stepper(np.random.default_rng(1), wide).advance(problem.x0, step_sizes, size)
    x, rows = problem.x0, np.column_stack([X, np.ones(40)])[:, : 10 + intercept]
    for t, chosen in enumerate(np.random.default_rng(1).integers(40, size=(6, size))):
        margin, error = y[chosen] * (rows[chosen] @ x), rows[chosen] @ x - y[chosen]
        slopes = {
            "hinge": -y[chosen] * (margin <= 1),
            "logistic": -y[chosen] / (1 + np.exp(margin)),
            "huber": error.clip(-1, 1),
            "squared": error,
        }
        gradients = 0.3 * x + slopes[loss][:, None] * rows[chosen]
        top, longest = np.linalg.norm(gradients, 2) ** 2 / size, np.linalg.norm(gradients, axis=1).max()
        np.testing.assert_allclose([steps.points[t], steps.means[t]], [x, gradients.mean(axis=0)], atol=1e-12)
        assert top * (1 - 1e-12) <= steps.top_eigenvalues()[t] <= 1.0101 * top
        assert steps.longest[t] == pytest.approx(longest, rel=1e-9)
        assert longest <= (problem.noise.G if steps.limits is None else steps.limits[t]) <= problem.noise.G
        x = problem.project(x - step_sizes[t] * gradients.mean(axis=0))
    np.testing.assert_allclose(after, x, atol=1e-12)
