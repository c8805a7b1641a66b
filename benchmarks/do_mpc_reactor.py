"""The polymerization reactor's multi-stage NMPC, written for do-mpc."""

import warnings

import numpy as np

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # It warns of each optional package that is missing.
    import do_mpc

warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)

SCALES = {"kg": 10.0, "kg/h": 100.0}


class DoMpcController:
    """The study's equations, tree, grid and costs, with the hard bounds of do-mpc's own example.

    Args:
        case: The reactor's tables, and its `rates` as a CasADi function.
        ipopt_options: Changes to do-mpc's defaults.
    """

    def __init__(self, case, ipopt_options):
        self.case = case
        self.mpc = mpc = do_mpc.controller.MPC(self._model())
        mpc.settings.n_horizon, mpc.settings.n_robust = case.HORIZON, 1
        mpc.settings.t_step = case.SAMPLE_TIME
        mpc.settings.supress_ipopt_output()
        mpc.settings.nlpsol_opts.update({f"ipopt.{k}": v for k, v in ipopt_options.items()})
        mpc.set_objective(mterm=-mpc.model.x["m_P"], lterm=-mpc.model.x["m_P"])
        # do-mpc penalizes the moves of the scaled inputs.
        scales = {
            name: SCALES.get(row[2], 1.0) for name, row in (case.INPUTS | case.STATES).items()
        }
        mpc.set_rterm(**{name: r * scales[name] ** 2 for name, r in case.MOVE_PENALTY.items()})
        for kind, signals in (("_u", case.INPUTS), ("_x", case.STATES)):
            for name, (_, bounds, _) in signals.items():
                mpc.scaling[kind, name] = scales[name]
                for side, bound in zip(("lower", "upper"), bounds, strict=True):
                    if bound is not None:
                        mpc.bounds[side, kind, name] = bound
        mpc.set_uncertainty_values(**{k: np.array(v) for k, v in case.UNCERTAIN.items()})
        mpc.setup()
        mpc.u0 = np.array([row[0] for row in case.INPUTS.values()])
        mpc.x0 = np.array([row[0] for row in case.STATES.values()])
        mpc.set_initial_guess()

    def step(self, measurements):
        """Return the inputs, and whether the solve succeeded."""
        move = self.mpc.make_step(np.array([measurements[name] for name in self.case.STATES]))
        lower, upper = np.array([row[1] for row in self.case.INPUTS.values()]).T
        inputs = dict(zip(self.case.INPUTS, np.clip(move.ravel(), lower, upper), strict=True))
        return inputs, self.mpc.solver_stats["success"]

    def _model(self):
        case, model = self.case, do_mpc.model.Model("continuous")
        roles = {"_x": case.STATES, "_u": case.INPUTS, "_p": case.UNCERTAIN}
        symbols = {name: model.set_variable(role, name) for role in roles for name in roles[role]}
        for name, rate in case.rates(**symbols).items():
            model.set_rhs(name.removeprefix("d"), rate)
        model.setup()
        return model
