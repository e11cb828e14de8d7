"""The classes whose names depend on the release of CVXPY."""

from __future__ import annotations

try:
    from cvxpy import RSOC, HuberAtom, HuberPerspectiveAtom
    from cvxpy.atoms.perspective import PerspectiveAtom
except ImportError:  # before 1.10, which makes functions of `huber` and `perspective`
    from cvxpy import huber as HuberAtom
    from cvxpy import perspective as PerspectiveAtom

    # That release lacks these two, so nothing is an instance of them.
    RSOC, HuberPerspectiveAtom = type("RSOC", (), {}), type("HuberPerspectiveAtom", (), {})

__all__ = ["RSOC", "HuberAtom", "HuberPerspectiveAtom", "PerspectiveAtom"]
