"""Run the IPOPT inside CasADi: its options, its output, and Ctrl-C."""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, suppress
from io import StringIO
from types import FrameType
from typing import Any

import casadi
import numpy as np

from pymamodels.errors import InputError
from pymamodels.quiet import printing_to
from pymamodels.solver.buffered import BufferedFunction
from pymamodels.solver.program import Program

_DEFAULTS = {
    "sb": "yes",
    "print_level": 0,
    "option_file_name": "",  # IPOPT would read any ipopt.opt in the working folder.
    "honor_original_bounds": "yes",
    "mumps_pivot_order": 6,
    # IPOPT raises this when MUMPS needs more. Its own default spends time on unused memory.
    "mumps_mem_percent": 100,
}
_CASADI_OPTIONS = {
    "print_time": False,
    "error_on_fail": False,
    "show_eval_warnings": False,
    "no_nlp_grad": True,
    "calc_lam_p": False,
    "inputs_check": False,
}
_OF_THE_EXECUTABLE = ("halt_on_ampl_error", "wantsol", "outlev")
_HSL_SOLVERS = ("ma27", "ma57", "ma77", "ma86", "ma97")
# What serves in place of each choice that needs HSL.
_WITHOUT_HSL = {
    **{("linear_solver", name): "mumps" for name in _HSL_SOLVERS},
    ("linear_system_scaling", "mc19"): "none",
    ("nlp_scaling_method", "equilibration-based"): "gradient-based",
    ("dependency_detector", "ma28"): "mumps",
}
_NAMES_A_FILE = ("output_file", "option_file_name", "hsllib", "pardisolib")
_LAST_BARRIER = 1e-9  # About where IPOPT ends when it has no `mu_target`.


def final_barrier(options: Mapping[str, Any]) -> float:
    """The barrier parameter at the end of a solve with these options."""
    return float(options.get("mu_target") or _LAST_BARRIER)


def in_one_spelling(given: Mapping[str, Any]) -> dict[str, Any]:
    """The executable takes names and words in any letter case, and numbers as text."""
    options = {}
    for spelled, value in given.items():
        name = spelled.removeprefix("OF_").lower()
        if name not in _OF_THE_EXECUTABLE and value is not None:
            typed = str(value) if name in _NAMES_A_FILE else _typed(value)
            options["max_iter" if name == "maxit" else name] = typed
    return options


def ipopt_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Turn options for the IPOPT executable, `in_one_spelling`, into those of this build."""
    options: dict[str, Any] = {**_DEFAULTS, **given}
    # With it IPOPT reads a vector that a failed evaluation never filled, and crashes. CasADi
    # checks every evaluation itself.
    options.pop("check_derivatives_for_naninf", None)
    for (name, choice), instead in _WITHOUT_HSL.items():
        if options.get(name) == choice and "hsllib" not in options:
            options[name] = instead
    if options.get("nlp_scaling_method") == "user-scaling":
        # The program is scaled already.
        options["nlp_scaling_method"] = "none"
    return options


def _typed(value: Any) -> Any:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        word = value.strip().lower()
        with suppress(ValueError):
            return float(word.replace("d", "e"))  # As Fortran writes 1d-8.
        return word
    return value.item() if isinstance(value, np.generic) else value


def make_ipopt(program: Program, options: Mapping[str, Any]) -> BufferedFunction:
    """IPOPT for `program`. CasADi fixes the options when it makes the solver."""
    settings = {**_CASADI_OPTIONS, **program.derivatives, "ipopt": dict(options)}
    try:
        return _create(program.nlp, settings)
    except RuntimeError:
        _check_each(options)
        raise


def _create(nlp: Any, settings: Mapping[str, Any]) -> BufferedFunction:
    with printing_to(StringIO()):
        return BufferedFunction(casadi.nlpsol("solver", "ipopt", nlp, settings))


def _check_each(options: Mapping[str, Any]) -> None:
    unknown = casadi.SX.sym("x")
    for name, value in options.items():
        try:
            _create({"x": unknown, "f": unknown}, {"ipopt": {name: value}})
        except RuntimeError:
            raise InputError(
                f"IPOPT refuses the option {name}={value!r}. Look it up in IPOPT's manual."
            ) from None


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise what the handler of Ctrl-C raised, which CasADi would turn into a failed solve."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    raised: list[BaseException] = []

    def handle(number: int, frame: FrameType | None) -> None:
        try:
            previous(number, frame)
        except BaseException as error:
            raised.append(error)
            raise

    signal.signal(signal.SIGINT, handle)
    try:
        with redirect_stderr(StringIO()):
            yield
    finally:
        if signal.getsignal(signal.SIGINT) is handle:
            signal.signal(signal.SIGINT, previous)
        if raised:
            raise raised[0] from None
