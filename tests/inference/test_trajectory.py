"""The integrator that NUTS takes among many effects, against BlackJAX's own."""

import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import integrators

from jmmpp.inference import nuts_trajectory


def test_two_stages_are_a_step_of_mclachlan():
    def density(x):
        return -jnp.cosh(x).sum() + x[0] * x[1] / 3

    def kinetic_energy(momentum, position=None):
        return momentum @ momentum / 2

    start = integrators.new_integrator_state(density, jnp.array([0.3, -1]), jnp.array([1.2, 0.5]))
    found, wanted = (
        integrator(density, kinetic_energy)(start, -0.7)
        for integrator in (nuts_trajectory._two_stages, integrators.mclachlan)
    )
    np.testing.assert_allclose(np.hstack(found), np.hstack(wanted), rtol=1e-12)
