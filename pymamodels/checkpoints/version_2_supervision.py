"""Carry the watchdog of format version 2 over, and trust a periodic model that has run already."""

from pymamodels.storage.saved import Saved


def carry_supervision(saved: Saved) -> None:
    """Edit what was saved of one controller."""
    supervisor = saved.values.get("supervisor")
    if supervisor and (watchdog := supervisor.values.get("watchdog")):
        _watchdog(watchdog)
    if "corrections" in saved and saved["steps_taken"]:
        saved["trust_region"] = Saved("TrustRegion", {"radius": 1.0})


def _watchdog(saved: Saved) -> None:
    """Its first and best points stay, and a return goes on. Recent windows are measured anew."""
    old, saved.starts = saved.values, {}
    saved.values = {"message": old["message"]}
    if (best := old.get("best")) is not None:
        saved.values |= {"start": _window(old.get("first") or best), "best": _window(best)}
        saved.values |= {"waited": 0} if old["windows_left"] else {}


def _window(record: Saved) -> Saved:
    values = {"inputs": record["inputs"], "residuals": record["residuals"], "samples": 1}
    return Saved("Window", values, kind="record")
