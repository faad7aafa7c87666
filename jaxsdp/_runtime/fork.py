"""Refuse to run in a process that was forked after JAX had started, where XLA would hang."""

import os

from jaxsdp._runtime import internals

_has_lost_its_threads = False


def _note_fork() -> None:
    global _has_lost_its_threads
    _has_lost_its_threads = bool(internals.has_backend and internals.has_backend())


def refuse_if_forked() -> None:
    if _has_lost_its_threads:
        raise RuntimeError(
            "This process was forked after JAX had started, and XLA's threads do not survive a "
            "fork. Start workers with the 'spawn' method: multiprocessing.get_context('spawn'), "
            "or DataLoader(..., multiprocessing_context='spawn')."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
