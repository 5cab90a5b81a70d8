import numpy as np
import pytest
from references import SCHEMES, assert_order, load, number, scheme_from
from scipy.special import gamma

import fastscq as fs


@pytest.mark.parametrize("case", load("starting_weights.json"), ids=lambda case: f"{case['scheme']}-{case['alpha']}")
def test_starting_weights_match_fifty_digit_values(case):
    rule = scheme_from(case["scheme"]).rule(number(case["alpha"]))
    weights = rule.starting_weights(case["exponents"], max(map(int, case["rows"])) + 1)
    for n, row in case["rows"].items():
        expected = np.array([number(value) for value in row])
        assert np.abs(weights[int(n)] - expected).max() <= 1e-10 * np.abs(expected).max()


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("alpha", [0.6, -0.4, 0.3 + 0.5j])
def test_starting_weights_make_the_rule_exact(scheme, alpha):
    rule, exponents, n = scheme.rule(alpha), [0, 0.5, 1.25], np.arange(700)
    for sigma in exponents:
        total = np.convolve(rule.weights(700), n**sigma)[:700] + rule.starting_weights(exponents, 700) @ n[:3] ** sigma
        np.testing.assert_allclose(
            total[1:],
            gamma(sigma + 1) / gamma(sigma + 1 + alpha) * (n[1:] - rule.shift) ** (sigma + alpha),
            rtol=1e-10,
            atol=0,
        )


def test_close_exponents_warn():
    with pytest.warns(fs.AccuracyWarning, match="ill-conditioned"):
        fs.BDF(2).rule(0.1).starting_weights(0.1 * np.arange(10), 5)


def _error(scheme, alpha, terms, steps, correction):
    """At the last sample of the sum of t^sigma over `terms`."""
    t, x = np.linspace(0, 1, steps + 1), 1 - scheme.rule(alpha).shift / steps
    options = {"kind": "riemann-liouville"} if alpha < 0 else {}
    operator = fs.derivative if alpha < 0 else fs.integral
    found = operator(
        sum(t**sigma for sigma in terms),
        abs(alpha),
        1 / steps,
        scheme=scheme,
        correction=correction,
        method="direct",
        **options,
    )[-1]
    return abs(found - sum(gamma(sigma + 1) / gamma(sigma + 1 + alpha) * x ** (sigma + alpha) for sigma in terms))


CASES = [(scheme, alpha) for scheme in SCHEMES for alpha in (0.6, -0.4) if scheme.rule(alpha).check().stable]


@pytest.mark.parametrize(("scheme", "alpha"), CASES, ids=repr)
def test_orders_follow_s8_1_and_theorem_th2(scheme, alpha):
    order = SCHEMES[scheme]
    steps = (64, 128) if order > 4 else (256, 512)
    assert_order([_error(scheme, alpha, [order + 1.5], n, None) for n in steps], order, 3e3 * steps[1] ** -order, 0.15)
    # Without starting weights, t^sigma limits the order to sigma + 1.
    rough = -0.0 if order == 1 else 0.3
    assert_order([_error(scheme, alpha, [rough], n, None) for n in (2**13, 2**14)], rough + 1, 1e-4)
    assert_order(
        [_error(scheme, alpha, [0.3, order + 1.5], n, [0.3]) for n in steps], order, 3e3 * steps[1] ** -order, 0.15
    )
