"""Sums the series of a chain's rewards: the λ-return, and with λ = 1 the whole value."""

import jax

from hjax.base.shapes import assert_shape
from hjax.base.types import Array, Carry, Flag, Scalar
from hjax.models.chain import Chain
from hjax.numerics import control, linear
from hjax.numerics.vectors import norm

_ROUGH = 64  # Times the rounding of one step.


def lambda_step(chain: Chain, v: jax.Array, stepped: jax.Array, lam: Scalar) -> linear.Solved:
    """The λ-return of `v`, given `stepped` = T^π v.

    It solves for the difference from `stepped`, which is exact at λ = 0 and becomes ever more
    accurate as `v` nears v^π.
    """
    assert_shape(stepped, v.shape)
    xp = control.library(v, stepped)
    rate = chain.rate * xp.asarray(lam, v.dtype)
    atol = xp.finfo(v.dtype).eps / 2 * norm(xp.where(stepped == v, 0, stepped))
    solved = chain.solve(rate * chain.expect(stepped - v), rate, atol, linear.MAX_PRODUCTS)
    return solved._replace(x=stepped + solved.x)


def refined_return(chain: Chain, v: Array, lam: Scalar, terms: Scalar) -> tuple[Array, Flag]:
    """The λ-return, and whether it could be found.

    A linear solve errs in all states by a share of the largest value. So it is repeated on the
    residuals that are far above their own state's rounding, which only outliers leave.
    """
    xp = control.library(v, chain.rewards)
    earned, eps = abs(chain.rewards), xp.finfo(v.dtype).eps
    least = xp.where(earned > 0, earned, xp.maximum(norm(v), earned.max())).min()

    def refine(carry: Carry) -> Carry:
        x, stepped, size, *_ = carry
        solved = lambda_step(chain, x, stepped, lam)
        x, ahead = solved.x, (1 - lam) * v + lam * solved.x
        stepped = chain.bellman(ahead)
        noise = (terms + 4) * eps * xp.maximum(earned + chain.expect(abs(ahead)), least)
        stepped = xp.where(abs(stepped - x) > noise, stepped, x)
        residuals = abs(stepped - x)
        again = (residuals > _ROUGH * noise).any() & (residuals.max() < size / 2) & solved.finished
        return x, stepped, residuals.max(), solved.finished, again

    start = v, chain.bellman(v), xp.full((), xp.inf, v.dtype), xp.bool_(True), xp.bool_(True)
    x, _, _, finished, _ = control.while_loop(lambda carry: carry[-1], refine, start)
    return x, finished
