"""Mend what would break the method: variables that nothing holds."""

from __future__ import annotations

import dataclasses

from jaxsdp._model.sdp import Sdp


def penalise_padding(sdp: Sdp) -> Sdp:
    """Give a cost to variables that nothing constrains: padding, and inactive bounds' slacks.

    Without one, the central path would not exist.
    """
    idle = sdp.layout.per_piece(lambda group: group.padding)
    if sdp.kept is not None:
        touched = sdp.cone.diagonal(sdp.A.adjoint((~sdp.kept).astype(sdp.b.dtype)))
        slack = sdp.layout.per_piece(lambda group: group.slack)
        idle = idle.map(lambda pad, t, s: pad | (s & (t != 0)), touched, slack)
    elif not any(group.padding.any() for group in sdp.layout.groups):
        return sdp
    return dataclasses.replace(sdp, C=sdp.C + sdp.identity * idle, idle=idle * 1.0)
