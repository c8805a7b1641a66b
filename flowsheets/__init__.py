"""The benchmark plants, their wrong models and their studies."""

from pymamodels.flowsheets import (
    cstr,
    four_tanks,
    idaes_cstr,
    idaes_train,
    polymerization,
    van_de_vusse,
    williams_otto,
    williams_otto_rto,
    williams_otto_transient,
)

STUDIES = {
    "cstr": cstr.STUDY,
    "williams-otto": williams_otto.STUDY,
    "williams-otto-transient": williams_otto_transient.STUDY,
    "williams-otto-transient-constrained": williams_otto_transient.CONSTRAINED_STUDY,
    "van-de-vusse": van_de_vusse.STUDY,
    "van-de-vusse-constrained": van_de_vusse.CONSTRAINED_STUDY,
    "williams-otto-rto": williams_otto_rto.STUDY,
    "four-tanks": four_tanks.STUDY,
    "polymerization": polymerization.STUDY,
    "idaes-cstr": idaes_cstr.STUDY,
    "idaes-train": idaes_train.STUDY,
}

__all__ = [
    "STUDIES",
    "cstr",
    "four_tanks",
    "idaes_cstr",
    "idaes_train",
    "polymerization",
    "van_de_vusse",
    "williams_otto",
    "williams_otto_rto",
    "williams_otto_transient",
]
