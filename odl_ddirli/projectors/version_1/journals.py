"""The projector by whose exact values the first journals know their operator."""

import odl

from odl_ddirli.projectors.choice import has_numba
from odl_ddirli.projectors.operators import AstraRayTransform, on_astra_cpu
from odl_ddirli.projectors.rewrite import Rewriter
from odl_ddirli.projectors.version_1.matrix import StoredMatrix, stored_bytes
from odl_ddirli.projectors.version_1.weights import Footprints


def with_stored_weights(op: odl.Operator) -> odl.Operator:
    """Return ``op``, precomputed or not, on ASTRA's stored weights if 3 GB hold them.

    The weights take seconds to read, so this is for a journal that nothing else fits.
    """
    room = 3e9

    def store(original: odl.Operator) -> odl.Operator:
        nonlocal room
        is_ours = isinstance(original, AstraRayTransform)
        transform = original if is_ours else on_astra_cpu(original)
        if transform is None:
            return original
        footprints = Footprints(transform.scan, use_symmetry=has_numba())
        if (footprints.nbytes if has_numba() else stored_bytes(footprints)) > room:
            spaces = transform.domain, transform.geometry, transform.range
            return AstraRayTransform(*spaces, transform.scan, transform.adjoint_scale)
        if has_numba():
            from odl_ddirli.projectors.version_1.stored_sums import StoredSums

            stored = transform.computed_by(StoredSums(footprints.read_weights()))
        else:
            stored = transform.computed_by(StoredMatrix(footprints.read_weights()))
        room -= stored.nbytes
        return stored

    return Rewriter(store)(op)
