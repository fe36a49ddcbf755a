"""A model as the host engine sees it."""

import jax
import numpy as np

from hjax.host.kernel import HostKernel
from hjax.models.kernel import Kernel
from hjax.models.listing import Listing
from hjax.models.mdp import MDP
from hjax.models.rows import Rows


class HostMDP(MDP):
    """One concrete model of any kind, as a list of pairs whose indices have been checked."""

    on_host = True
    _kernel: HostKernel

    def __init__(self, source: MDP) -> None:
        listing, discount = source.listing(), np.asarray(source.discount).flat[0]
        if not source.listed:
            # The host adds a row's entries in its own order.
            terms = max(listing.rows.terms, listing.matrix.lengths().max(initial=0))
            rows = listing.rows._replace(terms=terms)
            listing = listing._replace(rows=jax.tree.map(discount.dtype.type, rows))
        kernel = HostKernel(listing, discount)
        kernel.model = source
        vars(self).update(discount=discount, undiscounted=source.undiscounted, _kernel=kernel)
        vars(self).update(labels=source.labels)

    @property
    def num_states(self) -> int:
        return self._kernel.sizes[0]

    @property
    def num_actions(self) -> int:
        return self._kernel.sizes[1]

    @property
    def action_labels(self) -> tuple[str, ...]:
        return self._kernel.model.action_labels

    def listing(self) -> Listing:
        return self._kernel.listing

    def rounding(self) -> Rows:
        return self._kernel.rows

    def kernel(self) -> Kernel:
        return self._kernel

    own_kernel = kernel
