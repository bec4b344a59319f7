from dataclasses import replace

import numpy as np
import pytest

from meginv.errors import FitError, InputError
from meginv.general import Transition, check_derivatives, filter_states, fit_model
from meginv.general.transition import in_units

pytestmark = pytest.mark.slow

START = {"length": 2.0, "friction": 0.2}


@pytest.fixture(scope="module")
def swing(pendulum):
    return pendulum.simulate(12_000, seed=1)


def test_the_pendulum_is_recovered_in_any_units(pendulum, swing):
    (states, y), p = swing, pendulum
    fit = fit_model(p.PENDULUM, START, y, p.H, p.Q, p.R)
    assert fit.converged
    assert fit.params["length"] == pytest.approx(0.8, rel=0.08)
    assert fit.params["friction"] == pytest.approx(0.9, abs=0.25)  # about three standard errors

    def speed_error(params, method):
        speed = filter_states(p.PENDULUM, params, y[:500], p.H, p.Q, p.R, method=method)[:, 1]
        return np.mean((speed - states[:500, 1]) ** 2)

    best = speed_error(p.TRUTH, "ekf")
    assert best < states[:500, 1].var() / 2
    assert max(speed_error(fit.params, method) for method in ("ekf", "ukf")) < 1.05 * best

    scale, centre = np.array([1e-4, 1e3]), np.array([-30.0, 0])
    model, Q = in_units(p.PENDULUM, centre, scale), p.Q / np.outer(scale, scale)
    other = fit_model(model, START, 1e-12 * (y + 30), 1e-12 * p.H * scale, Q, 1e-24 * p.R)
    assert other.params == pytest.approx(fit.params, rel=1e-2)


@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_a_fixed_parameter_stays_and_the_other_moves_toward_the_truth(pendulum, swing, recipe):
    p, pieces = pendulum, [swing[1][:500], swing[1][3000:3400]]
    start = {"length": 1.0, "friction": 0.9}
    fit = fit_model(
        p.PENDULUM, start, pieces, p.H, p.Q, p.R, fixed=["friction"], recipe=recipe, iterations=80
    )
    assert fit.params["friction"] == 0.9 and 0.65 < fit.params["length"] < 0.995
    np.testing.assert_array_equal(
        fit.states[500:], filter_states(p.PENDULUM, fit.params, pieces[1], p.H, p.Q, p.R)
    )


@pytest.mark.parametrize(
    ("name", "entry", "variable"),
    [
        ("df_dx", (1, 0), r"x\[0\]"),
        ("df_dtheta", (1, 1), "friction"),
        ("d2f_dx2", (1, 0, 0), r"x\[0\]"),
        ("d2f_dx_dtheta", (1, 0, 0), "length"),
    ],
)
def test_a_derivative_that_is_one_percent_off_is_named(pendulum, swing, name, entry, variable):
    def wrong(x, theta):
        value = getattr(pendulum.PENDULUM, name)(x, theta)
        value[:, *entry] *= 1.01
        return value

    p, model = pendulum, replace(pendulum.PENDULUM, **{name: wrong})
    check_derivatives(p.PENDULUM, START, swing[0][50:55])
    message = rf"`{name}` is wrong.*entry \[{str(entry)[1:-1]}\].*by {variable}"
    with pytest.raises(InputError, match=message):
        check_derivatives(model, START, swing[0][50:55])
    with pytest.raises(InputError, match=message):
        fit_model(model, START, swing[1][:200], p.H, p.Q, p.R)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"Q": np.diag([0.0, 1])}, "`Q` is not positive definite"),
        ({"Q": np.array([[1, 0.5], [0, 1]])}, "`Q` is not symmetric"),
        ({"R": np.eye(2)}, r"`R` has shape \(2, 2\)"),
        ({"y": np.zeros((1, 300))}, r"`y` has shape \(1, 300\)"),
        ({"y": np.full((300, 1), np.nan)}, "`y` is not finite"),
        ({"y": np.ones((50, 1))}, "at least 200"),
        ({"start": [2, 0.2]}, "dictionary"),
        ({"start": {"length": 2}}, "`f` fails"),
        ({"fixed": ["mass"]}, "no parameter 'mass'"),
        ({"fixed": list(START)}, "Every parameter"),
        ({"mask": np.eye(2)}, "for the recurrent network"),
        ({"recipe": "quick"}, "no recipe"),
    ],
)
def test_bad_input_is_refused_with_its_cause(pendulum, swing, change, cause):
    arguments = {"start": START, "y": swing[1], "H": pendulum.H, "Q": pendulum.Q, "R": pendulum.R}
    with pytest.raises(InputError, match=cause):
        fit_model(pendulum.PENDULUM, **arguments | change)


def test_a_function_of_the_wrong_shape_is_named(pendulum, swing):
    p = pendulum
    model = replace(p.PENDULUM, df_dx=lambda x, theta: p.df_dx(x, theta).T)
    with pytest.raises(InputError, match=r"`df_dx` gives the shape \(2, 2, 3\).*must give \(3, 2, 2\)"):
        fit_model(model, START, swing[1], p.H, p.Q, p.R)


def test_a_hidden_state_that_explodes_is_an_error():
    model = Transition(
        f=lambda x, theta: theta * x + 1,
        df_dx=lambda x, theta: np.tile(np.diag(theta), (len(x), 1, 1)),
        df_dtheta=lambda x, theta: x[:, None] * np.eye(2),
        d2f_dx2=lambda x, theta: np.zeros((len(x), 2, 2, 2)),
        d2f_dx_dtheta=lambda x, theta: np.tile(np.eye(2)[..., None] * np.eye(2), (len(x), 1, 1, 1)),
    )
    with pytest.raises(FitError, match="diverged"):
        fit_model(model, {"rates": [0.5, 1e3]}, np.ones((300, 1)), [[1, 0]], np.eye(2), [[1]])
