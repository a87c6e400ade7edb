"""Diagnostics for rows that hide each other: group deletion and searches through subsets."""

from jaxreg.diagnostics.multirow._envelopes import ForwardEnvelopes, forward_envelopes
from jaxreg.diagnostics.multirow._forward import ForwardSearch, forward_search
from jaxreg.diagnostics.multirow._group import GroupInfluence, group_influence
from jaxreg.diagnostics.multirow._group_search import InfluentialGroups, influential_groups
from jaxreg.diagnostics.multirow._hadi_simonoff import HadiSimonoffFit, hadi_simonoff
from jaxreg.diagnostics.multirow._verdict import ForwardVerdict, forward_verdict

__all__ = [
    "ForwardEnvelopes",
    "ForwardSearch",
    "ForwardVerdict",
    "GroupInfluence",
    "HadiSimonoffFit",
    "InfluentialGroups",
    "forward_envelopes",
    "forward_search",
    "forward_verdict",
    "group_influence",
    "hadi_simonoff",
    "influential_groups",
]
