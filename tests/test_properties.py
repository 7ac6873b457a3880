"""Seeded property tests."""

import contextlib

import numpy as np
import pytest
from helpers import RESPONSES, grouped
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose

import mixprobit as mp

pytestmark = pytest.mark.filterwarnings("ignore::mixprobit.MixprobitWarning")
SMALL = grouped(groups=8, size=5)
TOKENS = [*"yxgh~+-*:/|()()01.`',^[]{}é=", "choice", "||", "**", "C(", "I(", "log(", "offset(", "cbind(", "(1|g)"]
NUMBERS = st.one_of(
    st.floats(-3, 3), st.sampled_from([0, 1, 1, 2, np.inf, -np.inf, np.nan, 1e300, -1e150, 1e-300, 1e9, -1e5])
)
ANYTHING = st.one_of(
    arrays(float, array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3), elements=NUMBERS),
    st.sampled_from([None, "a", [[1], []], 1j, {}]),
)


@settings(max_examples=18)
@given(
    st.sampled_from(list(RESPONSES)),
    st.integers(0, 99),
    st.floats(-6, 6),
    st.sampled_from(["(1 | g)", "(1 | g) + (1 | h)"]),
)
def test_invariance_to_order_labels_and_units(family, seed, power, terms):
    data, rng = grouped(seed, groups=12), np.random.default_rng(seed)
    terms = "(1 | g)" if family == "multinomial" else terms
    other = data.sample(frac=1, random_state=seed).assign(
        x=lambda d: d.x * 10**power, g=lambda d: rng.permutation(12)[d.g].astype(str)
    )
    one, two = (mp.fit(f"{RESPONSES[family]} ~ x + {terms}", d, family, tol=0.02) for d in (data, other))
    assert two.llf == pytest.approx(one.llf, abs=1e-3 + 4 * np.hypot(one.llf_se, two.llf_se))
    assert_allclose(two.tvalues.filter(regex="^x"), one.tvalues.filter(regex="^x"), rtol=0.02, atol=0.02)


@settings(max_examples=400)
@given(
    st.sampled_from(["", "y ~ ", "y ~ x + "]),
    st.lists(st.sampled_from(TOKENS), max_size=7),
    st.sampled_from(["", " ", " ~ x"]),
)
def test_a_random_formula_gives_a_model_or_our_error(start, tokens, joint):
    with contextlib.suppress(mp.InputError):
        model = mp.Model(start + joint[:1].join(tokens) + joint[1:], SMALL)
        assert model.loglike(np.zeros(len(model.param_names))) <= 0


@settings(max_examples=400)
@given(
    st.data(),
    st.integers(1, 5),
    st.sampled_from(["auto", "cdf", "ghq", "rqmc", "monte_carlo", "spherical_radial", "laplace", "ep"]),
)
def test_random_arrays_give_a_result_or_our_error(data, n, method):
    def spoiled(**good):
        name = data.draw(st.sampled_from(list(good)))
        return good | {name: data.draw(st.one_of(arrays(float, np.shape(good[name]), elements=NUMBERS), ANYTHING))}

    vector, z, cov = np.linspace(0, 1, n), np.column_stack([np.ones(n), np.arange(n)]), np.eye(n) + 1
    options = {"max_points": 2000, "gradient": data.draw(st.booleans())}
    makers = [
        lambda: mp.binomial_cluster(**spoiled(y=np.ones(n), eta=vector, Z=z, cov=np.eye(2), trials=np.ones(n))),
        lambda: mp.ordinal_cluster(**spoiled(y=np.ones(n), eta=vector, Z=z, cov=np.eye(2), cutpoints=[0, 1])),
        lambda: mp.multinomial_cluster(
            **spoiled(y=np.ones(n), eta=np.zeros((n, 3)), Z=np.tile(np.eye(3), (n, 1, 1)), cov=np.eye(3))
        ),
        lambda: mp.latent_cluster(**spoiled(lower=vector - 1, upper=vector, Z=z, cov=np.eye(2), noise_cov=cov)),
    ]
    for make in makers:
        with contextlib.suppress(mp.InputError):
            assert not np.isnan(mp.integrate(make(), method=method, **options).log_value)
    with contextlib.suppress(mp.InputError):
        assert np.all(
            mp.mvn_probability(**spoiled(lower=vector - 9, upper=vector, cov=cov, mean=vector), **options).log_value
            <= 1e-3
        )
    with contextlib.suppress(mp.InputError):
        assert (
            0
            <= mp.routines.mvndst(
                **spoiled(lower=vector - 1, upper=vector, infin=np.arange(n), correl=np.full(n * (n - 1) // 2, 0.3))
            )[1]
            <= 1
        )
