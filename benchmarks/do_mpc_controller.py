"""A problem of `gallery`, set up in do-mpc."""

import warnings

import numpy as np

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # It warns of each optional package that is missing.
    import do_mpc

warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)


class DoMpcController:
    """The same equations, tree and costs. States have hard bounds, as in do-mpc's own examples.

    Args:
        problem: What `Problem.portable` returns.
        ipopt_options: Changes to do-mpc's defaults.
    """

    def __init__(self, problem, ipopt_options):
        self.problem = problem
        self.mpc = mpc = do_mpc.controller.MPC(self._model())
        mpc.settings.n_horizon, mpc.settings.t_step = problem.horizon, problem.sample_time
        mpc.settings.n_robust = 1 if problem.uncertain else 0
        mpc.settings.supress_ipopt_output()
        mpc.settings.nlpsol_opts.update({f"ipopt.{k}": v for k, v in ipopt_options.items()})
        self._set_costs_and_bounds()
        if problem.uncertain:
            mpc.set_uncertainty_values(**{k: np.array(v) for k, v in problem.uncertain.items()})
        mpc.setup()
        mpc.u0 = np.array([row[0] for row in problem.inputs.values()])
        mpc.x0 = np.array([row[0] for row in problem.states.values()])
        mpc.set_initial_guess()

    def step(self, measurements):
        """Return the inputs, and whether the solve succeeded."""
        inputs = self.problem.inputs
        move = self.mpc.make_step(np.array([measurements[name] for name in self.problem.states]))
        lower, upper = np.array([row[1] for row in inputs.values()]).T
        clipped = np.clip(move.ravel(), lower, upper).tolist()
        return dict(zip(inputs, clipped, strict=True)), self.mpc.solver_stats["success"]

    def _model(self):
        problem, model = self.problem, do_mpc.model.Model("continuous")
        roles = {"_x": problem.states, "_u": problem.inputs, "_p": problem.uncertain}
        symbols = {name: model.set_variable(role, name) for role in roles for name in roles[role]}
        for name, value in problem.evaluate(**symbols).items():
            if name in ("cost", "floor"):
                model.set_expression(name, value)
            else:
                model.set_rhs(name.removeprefix("d"), value)
        model.setup()
        return model

    def _set_costs_and_bounds(self):
        problem, mpc, model = self.problem, self.mpc, self.mpc.model
        cost = model.aux["cost"]
        # A terminal cost there cannot hold an input.
        reads_inputs = problem.evaluate.which_depends(next(iter(problem.inputs)), ["cost"])[0]
        mpc.set_objective(mterm=0 * model.x.cat[0] if reads_inputs else cost, lterm=cost)
        mpc.set_rterm(**problem.move_penalty)
        if "floor" in problem.evaluate.name_out():
            soft = {"soft_constraint": True, "penalty_term_cons": 1e3}
            mpc.set_nl_cons("floor", -model.aux["floor"], ub=0, **soft)
        for kind, signals in (("_u", problem.inputs), ("_x", problem.states)):
            for name, (_, bounds) in signals.items():
                for side, bound in zip(("lower", "upper"), bounds, strict=True):
                    if bound is not None:
                        mpc.bounds[side, kind, name] = bound
