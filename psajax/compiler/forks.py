"""This module detects a process that was forked after JAX started. JAX's threads do not survive a fork."""

import os
import sys

_forked_from_jax = False


def has_started() -> bool:
    """Say whether JAX has started a backend. No public call can tell without starting one."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _note_fork() -> None:
    global _forked_from_jax
    _forked_from_jax = has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def require_unforked() -> None:
    """Raise a `RuntimeError` in a forked process, where JAX would hang."""
    if _forked_from_jax:
        raise RuntimeError(
            "this process was forked from one that had used JAX, whose threads do not survive that, so psajax would "
            "hang; start it with multiprocessing.get_context('spawn')"
        )
