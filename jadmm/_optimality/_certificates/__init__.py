"""Proofs that a problem has no solution, read from how far the iterates moved. See docs/statuses.md.

Banjac, Goulart, Stellato and Boyd, "Infeasibility detection in the alternating direction method of
multipliers for convex optimization". Here an entry of a product counts as zero only if it is tiny
next to the terms that were summed into it, whose size random probes reveal. No scaling of rows or
columns changes that, so a proof is exact for a problem whose coefficients each differ from the
user's by about `accuracy`, relatively.
"""

from jadmm._optimality._certificates._evidence import is_free
from jadmm._optimality._certificates._verdict import verdict
