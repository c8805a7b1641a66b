"""A user's own study, dx/dt = k u - x, whose profit x - u² peaks at u = k / 2."""

import os
import time
import warnings
from pathlib import Path

import kinetics
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import Controller, Decision, Process, SampledModel, Study
from pymamodels.controllers import OffsetFreeEMPC


def lag():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.k = pyo.Param(initialize=kinetics.GAIN, mutable=True)
    m.u = pyo.Var(m.t, bounds=(-2, 2), initialize=0)
    m.x = pyo.Var(m.t, bounds=(None, 0.9), initialize=0)
    m.dx = DerivativeVar(m.x)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * m.u[t] - m.x[t])
    m.profit = pyo.Expression(m.t, rule=lambda m, t: m.x[t] - m.u[t] ** 2)
    return Process(m, inputs=[m.u], outputs=[m.x], profit=m.profit, units={"time": "min"})


class Hold(Controller):
    def __init__(self, setup):
        super().__init__(SampledModel(lag(), setup.sample_time))
        self.level, self.trouble = setup.settings["level"], setup.settings["trouble"]
        if diary := os.environ.get("LAG_DIARY"):
            Path(diary, f"{os.getpid()}-{setup.seed}-{time.time_ns()}").touch()
            while setup.seed >= 2 and Path(diary).with_name("gate").exists():
                time.sleep(0.05)

    def decide(self, reading):
        if reading.step == 3 and self.trouble == "error":
            raise ZeroDivisionError("=a <b>slip</b>")
        if reading.step == 3 and self.trouble == "crash":
            os._exit(9)
        if self.trouble == "warning":
            warnings.warn("Mind the gap.", stacklevel=1)
        return Decision(np.array([[np.nan if self.trouble == "nan" else self.level]]))


study = Study(
    plant=lag,
    schemes={
        "hold": Hold,
        "mpc": lambda setup: OffsetFreeEMPC(lag(), setup.sample_time, 4, modifiers=None),
    },
    sample_time=1.0,
    steps=8,
    settings={"level": 0.5, "trouble": "none"},
)
