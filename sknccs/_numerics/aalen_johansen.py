from __future__ import annotations

from sknccs._numerics.censoring import AalenJohansen as AalenJohansen
