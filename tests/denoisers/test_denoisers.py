import cvxpy
import deepinv
import pytest
import torch
from torch.testing import assert_close

import wildtorch as wt
from tests.helpers import decibels, mse, noisy, picture
from wildtorch.denoisers import GradientStep, low_rank, tikhonov, tv


def deepinv_twin(net, act_mode="E", nb=1, nc=(16, 32, 64, 64)):
    twin = deepinv.models.GSDRUNet(
        net.alpha, net.channels, net.channels, nb=nb, nc=nc, act_mode=act_mode
    )
    twin.student_grad.model.load_state_dict(net.net.state_dict())
    return twin.eval()


def blurring(side):
    return deepinv.physics.BlurFFT((1, side, side), filter=torch.ones(1, 1, 3, 3) / 9)


@pytest.mark.parametrize("size", [(16, 24), (13, 19), (3, 5)])
@pytest.mark.parametrize("activation", ["elu", "softplus"])
def test_the_denoiser_is_the_gradient_step_of_its_potential(activation, size):
    net = GradientStep(3, widths=(4, 6, 8, 8), blocks=2, activation=activation, alpha=0.7).double()
    x, gamma = (
        torch.rand(2, 3, *size, dtype=torch.float64, requires_grad=True),
        torch.tensor([0.1, 0.3]),
    )
    (gradient,) = torch.autograd.grad(net.potential_and_gradient(x, gamma)[0].sum(), x)
    assert_close(net(x, gamma), x - 0.7 * gradient)


@pytest.mark.parametrize(("activation", "act_mode"), [("elu", "E"), ("softplus", "s")])
def test_the_denoiser_agrees_with_deepinv(activation, act_mode):
    net = GradientStep(1, widths=(4, 6, 8, 8), blocks=2, activation=activation)
    y = noisy(32, count=2)[0]
    assert_close(
        net(y, 0.1),
        deepinv_twin(net, act_mode, 2, (4, 6, 8, 8))(y.clone(), 0.1),
        rtol=1e-4,
        atol=1e-4,
    )


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(("level", "gain"), [(10, 3), (25, 6), (100, 12)])
def test_the_bundled_networks_denoise(channels, level, gain):
    y, x = noisy(150, level / 255, colour=channels == 3)
    assert decibels(mse(y, x), mse(wt.pretrained(channels)(y, level / 255), x)) > gain


def test_prox_pnp_with_lam_one_is_one_call():
    net, y = wt.pretrained(), noisy(32)[0]
    assert_close(wt.ProxGradient(net, lam=1.0)(y, 0.1), net(y, 0.1))


def test_prox_pnp_agrees_with_deepinv():
    net, physics = wt.pretrained(), blurring(32)
    y = wt.simulate.gaussian(physics.A(picture(32)), 0.05)
    first, ours = (
        wt.ProxGradient(net, physics=physics, lam=0.9, iterations=count, tolerance=0)(y, 0.08)
        for count in (1, 6)
    )
    theirs = deepinv.optim.optim_builder(
        "PGD",
        prior=deepinv.optim.PnP(deepinv_twin(net)),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 0.9, "g_param": 0.08},
        max_iter=5,
    )(y, physics, init=first)
    assert_close(ours, theirs, rtol=0, atol=1e-4)


def test_gs_pnp_takes_the_steps_of_deepinvs_solver():
    net, y = wt.pretrained(), noisy(32)[0]
    twin = deepinv_twin(net)

    class Prior(deepinv.optim.Prior):
        def grad(self, x, gamma):
            return twin.potential_grad(x, gamma)

    x = deepinv.optim.optim_builder(
        "PGD",
        prior=Prior(),
        g_first=True,
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 2.0, "lambda": 0.5, "g_param": 0.1},
        max_iter=3,
    )(y, deepinv.physics.Denoising())
    for denoiser in (net, twin):
        ours = wt.ProxGradient(denoiser, method="gs", lam=0.5, iterations=3, tolerance=0)(y, 0.1)
        assert_close(ours, net(x, 0.1), rtol=0, atol=1e-4)


@pytest.mark.parametrize("alpha", [1.0, 4.0])  # the longer step must backtrack
def test_the_objective_falls(alpha):
    net, physics = wt.pretrained(), blurring(32)
    net.alpha = alpha
    y = wt.simulate.gaussian(physics.A(picture(32)), 0.05)
    history = torch.stack(
        wt.ProxGradient(net, physics=physics, method="gs", iterations=20).solve(y, 0.1)[1]
    )
    assert (history.diff(dim=0) <= 0).all()
    assert history[-1] < 0.95 * history[0]


@pytest.mark.parametrize("method", ["prox", "gs"])
def test_items_stop_on_their_own(method):
    y = torch.cat([noisy(24, 0.01)[0], noisy(24, 0.3)[0]])
    solver, gamma = (
        wt.ProxGradient(wt.pretrained(), method=method, lam=0.6, tolerance=1e-2),
        torch.tensor([0.01, 0.3]),
    )
    assert_close(solver(y, gamma), torch.cat([solver(y[i : i + 1], gamma[i]) for i in range(2)]))


@pytest.mark.parametrize("problem", ["deblurring", "inpainting"])
def test_select_tunes_an_inverse_problem(problem):
    x = picture(64)
    physics = (
        blurring(64) if problem == "deblurring" else deepinv.physics.Inpainting((1, 64, 64), 0.6)
    )
    y = physics.noise(physics.A(x) + 0.08 * torch.randn_like(x))
    solver, gammas = (
        wt.ProxGradient(wt.pretrained(), physics=physics, iterations=6),
        [0.005, 0.08, 0.4],
    )
    chosen = wt.select(solver, y, gammas=gammas, draws=1)
    assert chosen.gamma.item() == pytest.approx(min(gammas, key=lambda g: mse(solver(y, g), x)))
    assert_close(physics.A(chosen.reconstruction), chosen.denoised)


def test_classical_denoisers_solve_their_problems():
    y, x = torch.randn(1, 6, 5, dtype=torch.float64), cvxpy.Variable((6, 5))
    misfit, steps = cvxpy.sum_squares(x - y[0].numpy()), cvxpy.diff(x, axis=1)
    problems = [
        (tv(y, 0.4, iterations=2000), misfit / 2 + 0.4 * cvxpy.sum(cvxpy.abs(steps)), []),
        (tikhonov(y, 2.0), misfit + 2 * cvxpy.sum_squares(steps), []),
        (low_rank(y, 3.0), misfit, [cvxpy.normNuc(x) <= 3]),
    ]
    for ours, objective, limits in problems:
        cvxpy.Problem(cvxpy.Minimize(objective), limits).solve("CLARABEL")
        assert_close(ours[0], torch.tensor(x.value), rtol=0, atol=1e-3)
