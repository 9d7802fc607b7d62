"""Reduced priors, and RML on fields."""

import pickle
import shutil
import sqlite3
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxtrs import distributed
from jaxtrs.distributed._problem import ensemble as ensembles
from tests.distributed.executors import Inline

# Of `sample(distributed.pca(FIELDS, 3), max_simulations=10)`.
FORMAT_2 = Path(__file__).with_name("format2.sqlite")
FIELDS = 3 + np.sin(np.outer(np.arange(1, 13), np.arange(40)) ** 1.5) / np.arange(1, 13)[:, None]
DATA = np.array([3.2, 2.9, 3.1])


def wells(field):
    return field[[1, 17, -1]]


def sample(prior, simulate=wells, **options):
    options = {"samples": 4, "executor": Inline()} | options
    return distributed.rml(simulate, prior.mean, prior.covariance, DATA, 0.01, **options)


def dense(prior):
    return prior.covariance.factor.T @ prior.covariance.factor


@pytest.mark.parametrize("fields", [FIELDS, FIELDS.T, FIELDS.astype(np.float32)])
def test_the_components_are_those_of_the_sample_covariance(fields, monkeypatch):
    monkeypatch.setattr(ensembles, "_BLOCK", 1)
    fields = np.tile(fields, 15)  # several blocks
    values, vectors = np.linalg.eigh(np.cov(fields.T))
    prior = distributed.pca(fields, 4)
    assert_allclose(prior.mean, fields.mean(axis=0, dtype=float))
    assert_allclose(dense(prior), vectors[:, -4:] * values[-4:] @ vectors[:, -4:].T, atol=1e-12)
    assert_allclose(prior.explained, values[-4:].sum() / values.sum())
    assert distributed.pca(fields, prior.explained - 1e-6).components == 4
    assert distributed.pca(fields, prior.explained + 1e-6).components == 5
    assert distributed.pca(fields, 1).components == 1
    assert_allclose(dense(distributed.pca(fields, 1.0)), np.cov(fields.T), atol=1e-12)


def test_cells_in_other_units_and_constant_cells():
    units = np.where(np.arange(40) < 20, 1e-15, 1e7)
    fields = np.c_[FIELDS, np.full(12, 0.1)]
    mixed = fields * np.r_[units, 1e30]
    with pytest.warns(RuntimeWarning, match="standardize=True"):
        distributed.pca(mixed, 2)
    plain, scaled = (distributed.pca(f, 5, standardize=True) for f in (fields, mixed))
    assert_allclose(
        scaled.covariance.factor[:, :-1] / units, plain.covariance.factor[:, :-1], atol=1e-9
    )
    assert_array_equal(sample(scaled).samples[:, -1], mixed[0, -1])


@pytest.mark.parametrize(
    ("fields", "components", "message"),
    [
        (np.where(FIELDS[2, 5] == FIELDS, np.nan, FIELDS), 2, "NaN .* row 2, cell 5"),
        (np.ma.masked_less(FIELDS, 3), 2, "masked"),
        (FIELDS[:1], 1, "at least 2 rows"),
        (FIELDS[0], 1, "one row a realisation"),
        (FIELDS.reshape(12, 5, 8), 1, "Flatten"),
        ([[1, 2], [3]], 1, "one length"),
        (FIELDS + 0j, 1, "real numbers"),
        (FIELDS, 12, "at most 11 components"),
        (FIELDS[[0, 1, 2] * 4], 3, "only 2 independent"),
        (np.float32(1e3 + FIELDS[:, 1:3] @ FIELDS[:2]), 3, "only 2 independent"),
        (np.full((5, 3), 0.1), 0.9, "no variance"),
        (FIELDS, 0, "at least 1"),
        (FIELDS, 2.0, "up to 1.0"),
        (FIELDS, np.nan, "up to 1.0"),
        (FIELDS, True, "integer or a float"),
    ],
)
def test_bad_ensembles(fields, components, message):
    with pytest.raises((ValueError, TypeError), match=message):
        distributed.pca(fields, components)


def test_bad_uses_of_a_reduced_prior():
    prior = distributed.pca(FIELDS, 3)
    for name in ("lower", "upper", "integers"):
        with pytest.raises(ValueError, match=f"`{name}` cannot be used"):
            sample(prior, **{name: 1})
    with pytest.raises(ValueError, match="39 cells, but `prior_cov` has 40"):
        distributed.rml(wells, prior.mean[1:], prior.covariance, DATA, 1.0)
    with pytest.raises(TypeError, match="only be the `prior_cov`"):
        distributed.rml(wells, prior.mean, 1.0, DATA, prior.covariance)
    with pytest.raises(ValueError, match="1001 components, and the limit is 1000"):
        distributed.rml(wells, [0, 0], distributed.LowRankCovariance(np.ones((1001, 2))), DATA, 1)


def test_the_posterior_of_a_linear_simulator():
    prior, count = distributed.pca(FIELDS, 4), 100
    result = sample(prior, samples=count)
    C, G = dense(prior), wells(np.eye(40))
    gain = C @ G.T @ np.linalg.inv(G @ C @ G.T + 0.01 * np.eye(3))
    mean, variances = prior.mean + gain @ (DATA - G @ prior.mean), np.diag(C - gain @ G @ C)
    assert result.success
    assert (np.abs(result.samples.mean(axis=0) - mean) <= 3.5 * np.sqrt(variances / count)).all()
    assert_allclose(
        result.samples.var(axis=0), variances, rtol=3.5 * np.sqrt(2 / count), atol=1e-20
    )


def test_results_read_as_fields(inline):
    result = pickle.loads(pickle.dumps(sample(distributed.pca(FIELDS, 3), executor=inline)))
    fields, seen = result.simulations.x, np.array(inline.points)
    assert fields.shape == seen.shape and fields.coefficients.shape == (len(seen), 3)
    mask = np.arange(len(seen)) % 2 == 0
    indices = [2, mask, np.s_[:, 3], np.s_[1, 2], np.s_[1:3, [4, 5]], np.s_[[0, 1], [2, 3]]]
    for index in [*indices, np.s_[..., 0], np.s_[:, None], seen > 3.0001]:
        assert_allclose(fields[index], seen[index], strict=True)
    assert_allclose(np.exp(fields) - 2 * fields, np.exp(seen) - 2 * seen)
    assert_allclose(list(fields), seen)
    assert_allclose(wells(result.samples.T).T, result.outputs)
    assert_allclose(wells(result.threads[1].x), result.outputs[1])
    with pytest.raises(ValueError, match="read-only"):
        fields.sort()


def test_memory_does_not_grow_with_the_simulations(tmp_path):
    fields = np.random.default_rng(0).standard_normal((20, 100_000), np.float32)
    sample(distributed.pca(FIELDS, 5))  # compiles
    tracemalloc.start()
    try:
        with ThreadPoolExecutor(2) as pool:
            prior = distributed.pca(fields, 5)
            result = sample(prior, samples=30, executor=pool, store=tmp_path / "runs")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.success and result.samples.shape == (30, 100_000)
    assert peak < 3 * fields.nbytes and result.nsim > 100  # 30 fields in float64
    assert (tmp_path / "runs").stat().st_size < 200_000


def test_local_processes_get_fields():
    prior = distributed.pca(FIELDS, 3)
    result = sample(prior, lambda field: field[[1, 17, -1]], executor=None, workers=1)
    assert_allclose(result.samples, sample(prior).samples)


def test_a_store_of_format_2_resumes_and_refuses_other_problems(tmp_path):
    store, prior = shutil.copy(FORMAT_2, tmp_path), distributed.pca(FIELDS, 3)
    stored = distributed.read_store(store)
    assert_allclose(wells((prior.mean + stored.x @ prior.covariance.factor).T).T, stored.y)
    moved = FIELDS + 0.01 * (np.arange(40) == 7)
    for other in (moved, 3 + (FIELDS - 3) * 1.001, FIELDS[:-1]):
        with pytest.raises(ValueError, match="different mean or basis"):
            sample(distributed.pca(other, 3), store=store)
    with pytest.raises(ValueError, match="this one has a basis of 4 components for 40 cells"):
        sample(distributed.pca(FIELDS, 4), store=store)
    with pytest.raises(ValueError, match="this one has 3 variables"):
        distributed.rml(np.sin, [0, 0, 0], 1, DATA, 1, store=store, executor=Inline())
    assert Path(store).read_bytes() == FORMAT_2.read_bytes()
    result = sample(prior, store=store)
    assert result.success and result.nreused >= 4


def test_a_plain_store_keeps_format_1_and_refuses_a_basis(tmp_path):
    store = tmp_path / "runs"
    distributed.rml(np.sin, [0, 0, 0], 1, DATA - 3, 1, samples=1, store=store, executor=Inline())
    with closing(sqlite3.connect(store)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
    with pytest.raises(ValueError, match="3 variables, but this one has a basis"):
        sample(distributed.pca(FIELDS, 3), store=store)


@pytest.mark.parametrize("fields", [FIELDS, 3 + np.eye(12, 40)], ids=["distinct", "tied"])
def test_a_store_resumes_where_the_svd_signs_and_rounds_otherwise(fields, monkeypatch, tmp_path):
    first, svd = sample(distributed.pca(fields, 3), store=tmp_path / "runs"), np.linalg.svd

    def other_svd(matrix, **options):
        turn = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0]
        U, values, V = svd(matrix @ turn, **options)
        return -U, values, -V @ turn.T

    monkeypatch.setattr(np.linalg, "svd", other_svd)
    again = sample(distributed.pca(fields, 3), store=tmp_path / "runs")
    assert again.nreused == again.nsim == first.nsim
    assert_allclose(again.samples, first.samples)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("fields", [FIELDS, 3 + np.eye(12, 40)], ids=["distinct", "tied"])
def test_the_order_of_the_rows_does_not_matter(fields, standardize, tmp_path):
    shuffled = np.random.default_rng(0).permutation(fields)
    prior, same = (distributed.pca(e, 5, standardize=standardize) for e in (fields, shuffled))
    assert_allclose(same.covariance.factor, prior.covariance.factor, atol=1e-12)
    sample(prior, store=tmp_path / "runs", max_simulations=4)
    assert sample(same, store=tmp_path / "runs", max_simulations=4).nreused == 4


def test_a_whole_prior_in_place_of_its_parts_is_refused():
    prior = distributed.pca(FIELDS, 3)
    for parts in ((prior.mean, prior), (prior, prior.covariance)):
        with pytest.raises(TypeError, match=r"`prior\.covariance` for `prior_cov`"):
            distributed.rml(wells, *parts, DATA, 0.01)
