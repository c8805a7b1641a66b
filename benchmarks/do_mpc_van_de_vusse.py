"""The estimator and the controller of the Van de Vusse study, written for do-mpc."""

import warnings

import casadi
import numpy as np

from pymamodels.layers.values import values_of

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # It warns of each optional package that is missing.
    import do_mpc

INLET_TEMPERATURE = 24.0


class DoMpcPair:
    """The same equations, horizons, grid, weights and scaling as `ours`, without modifiers.

    do-mpc has no Kalman-style arrival cost, so it keeps the covariance that ours has settled at.

    Args:
        ours: A `SingleLayerEMPC` on the Van de Vusse model that has run for a while.
        start: The first measurements.
    """

    def __init__(self, ours, start):
        self.ours, self.process = ours, ours.process
        self.constant = dict(
            zip(self.process.parameter_names, self.process.parameter_values, strict=True)
        )
        self.inputs = self.process.initial_inputs
        states = np.array([start[name] for name in self.process.state_names])
        self.offsets = np.zeros(4)
        self.mhe, self.mpc = self._estimator(states), self._controller(states)

    def step(self, measurements):
        outputs = [measurements[name] for name in self.process.output_names]
        estimate = self.mhe.make_step(np.append(outputs, self.inputs)).ravel()
        self.offsets = estimate[4:]
        move = self.mpc.make_step(estimate[:4]).ravel()
        if not (self.mhe.solver_stats["success"] and self.mpc.solver_stats["success"]):
            raise RuntimeError("do-mpc failed, so its time would mean nothing.")
        self.inputs = np.clip(move, self.process.input_lower, self.process.input_upper)
        return dict(zip(self.process.input_names, self.inputs.tolist(), strict=True))

    def _rates(self, states, inputs, offsets):
        (c_a, c_b, hot, cold), (q, coolant) = casadi.vertsplit(states), casadi.vertsplit(inputs)
        p, thermal = self.constant, 8.314e-3 * (hot + 273.15)
        first = p["k_10"] * casadi.exp(-p["E_1"] / thermal) * c_a
        second = p["k_20"] * casadi.exp(-p["E_2"] / thermal) * c_b
        cooling = p["alpha_1"] * coolant ** p["alpha_2"] * (hot - cold) / p["rho_c_p"]
        heating = -(first * p["dH_1"] + second * p["dH_2"]) / p["rho_c_p"]
        rates = casadi.vertcat(
            q / p["V"] * (p["c_A0"] - c_a) - first,
            first - second - q / p["V"] * c_b,
            (q * (INLET_TEMPERATURE - hot) - cooling) / p["V"] + heating,
            (coolant * (INLET_TEMPERATURE - cold) + cooling) / p["V_c"],
        )
        return rates + offsets / self.ours.sample_time

    def _set_up(self, optimizer, horizon):
        optimizer.settings.n_horizon, optimizer.settings.t_step = horizon, self.ours.sample_time
        optimizer.settings.collocation_deg = self.ours.model.collocation.degree
        optimizer.settings.supress_ipopt_output()
        optimizer.scaling["_x", "x"] = np.array(list(self.process.magnitudes.values()))
        optimizer.scaling["_u", "u"] = self.process.input_ranges

    def _estimator(self, states):
        estimator = self.ours.estimator
        unknowns, model = estimator.unknowns, do_mpc.model.Model("continuous")
        x, d = model.set_variable("_x", "x", (4, 1)), model.set_variable("_x", "d", (4, 1))
        u = model.set_variable("_u", "u", (2, 1))
        model.set_meas("y", x)
        model.set_meas("applied", u, meas_noise=False)
        model.set_rhs("x", self._rates(x, u, unknowns.on_states @ d), process_noise=True)
        model.set_rhs("d", casadi.SX.zeros(4), process_noise=True)
        model.setup()
        mhe = do_mpc.estimator.MHE(model)
        self._set_up(mhe, estimator.window.horizon)
        mhe.settings.meas_from_data = True
        mhe.set_default_objective(
            P_x=np.linalg.inv(estimator.prior_factor @ estimator.prior_factor.T),
            P_v=np.diag(unknowns.measurement_noise**-2.0),
            P_w=np.diag((unknowns.noise / self.ours.sample_time) ** -2.0),
        )
        mhe.setup()
        mhe.x0, mhe.u0 = np.append(states, self.offsets), self.inputs
        mhe.set_initial_guess()
        return mhe

    def _controller(self, states):
        problem, model = self.ours.problem, do_mpc.model.Model("continuous")
        x, u = model.set_variable("_x", "x", (4, 1)), model.set_variable("_u", "u", (2, 1))
        d = model.set_variable("_p", "d", (4, 1))
        model.set_rhs("x", self._rates(x, u, self.ours.estimator.unknowns.on_states @ d))
        model.setup()
        mpc = do_mpc.controller.MPC(model)
        self._set_up(mpc, problem.horizon)
        mpc.set_objective(mterm=casadi.DM(0), lterm=casadi.DM(0))
        # do-mpc weighs the moves of the scaled inputs.
        mpc.set_rterm(u=values_of(problem.move_weight) * self.process.input_ranges**2)
        mpc.bounds["lower", "_u", "u"] = self.process.input_lower
        mpc.bounds["upper", "_u", "u"] = self.process.input_upper
        template = mpc.get_p_template(1)

        def parameters(_):
            template["_p", 0, "d"] = self.offsets
            return template

        mpc.set_p_fun(parameters)
        mpc.prepare_nlp()
        self._add_endpoint(mpc)
        mpc.create_nlp()
        mpc.x0, mpc.u0 = states, self.inputs
        mpc.set_initial_guess()
        return mpc

    def _add_endpoint(self, mpc):
        """The economics at the horizon's end, and the control horizon, which do-mpc lacks."""
        problem, values, p = self.ours.problem, mpc.opt_x_unscaled, self.constant
        c_b, last = values["_x", -1, 0, -1][1], values["_u", -1, 0]
        margin = p["price_B"] * c_b - p["price_A"] * p["c_A0"]
        mpc.nlp_obj -= last[0] * margin - p["price_R"] * last[1]
        for step in range(problem.control_horizon, problem.horizon):
            mpc.nlp_cons.append(mpc.opt_x["_u", step, 0] - mpc.opt_x["_u", step - 1, 0])
            mpc.nlp_cons_lb.append(np.zeros((2, 1)))
            mpc.nlp_cons_ub.append(np.zeros((2, 1)))
