"""The optimal contract with distress and reorganisation (Grochulski and Wong 2018)."""

from psdjax.agency.contract import Contract, solve
from psdjax.agency.endings import Probabilities, probabilities
from psdjax.agency.model import Model
from psdjax.agency.security_values import Securities, securities
from psdjax.agency.simulation import Paths, simulate
from psdjax.agency.statics import Statics, comparative_statics
from psdjax.agency.structure import CapitalStructure, capital_structure

__all__ = [
    "CapitalStructure",
    "Contract",
    "Model",
    "Paths",
    "Probabilities",
    "Securities",
    "Statics",
    "capital_structure",
    "comparative_statics",
    "probabilities",
    "securities",
    "simulate",
    "solve",
]
