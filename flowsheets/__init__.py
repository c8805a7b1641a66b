"""The benchmark plants, their wrong models and their studies."""

from pymamodels.flowsheets import cstr, williams_otto

STUDIES = {
    "cstr": cstr.STUDY,
    "williams-otto": williams_otto.STUDY,
}

__all__ = ["STUDIES", "cstr", "williams_otto"]
