"""Points and waypoints, set beside the reports that a wind analysis has."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.workflows.winds.tables import Events

_STALE = 6 * 3600.0  # s
_BEYOND_PROFILE = 1000.0  # m
_UNINFORMED = 0.99  # of the background's sd


@dataclass(frozen=True)
class Frame:
    """What the reports set for any other events: the zero of time, and the background."""

    times: np.ndarray
    heights: np.ndarray
    profile: Callable[[np.ndarray], np.ndarray] | None
    notes: Notes

    @property
    def epoch(self) -> float:
        return float(np.median(self.times))

    @property
    def kind(self) -> str:
        return "given" if self.profile is None else "profile"

    def background(self, events: Events) -> Any:
        return events.background if self.profile is None else self.profile(events.heights)

    def placed(self, events: Events, noun: str) -> Events:
        """With times from the epoch."""
        if (times := events.times) is None:
            self.notes.add(
                "time_assumed", f"The {noun}s have no time, so they take that of the last report."
            )
            times = np.full(len(events.heights), self.times.max())
        outside = _outside(times, self.times, _STALE)
        if outside:
            self.notes.add(
                "outside_times", f"{outside:,} {noun}(s) are over six hours from the reports."
            )
        if self.profile and (outside := _outside(events.heights, self.heights, _BEYOND_PROFILE)):
            self.notes.add(
                "outside_heights",
                f"{outside:,} {noun}(s) are over 1 km above or below every report. The background "
                "there is a guess, and the sd too small.",
            )
        if self.profile and events.background is not None:
            self.notes.add(
                "background_unused",
                f"The {noun}s' background is not used. It needs u_background and v_background in "
                "the reports and in every other table.",
            )
        return events._replace(times=times - self.epoch, background=self.background(events))

    def note_unreached(self, share_of_sd: pd.Series, noun: str) -> None:
        if count := int((share_of_sd > _UNINFORMED).sum()):
            self.notes.add(
                "unreached",
                f"{count:,} {noun}(s) are too far from the reports, in place or time, to gain from "
                "them, so have only the background."
                + " That is the reports' own mean profile, which may not hold there."
                * (self.profile is not None),
            )


def _outside(values: np.ndarray, known: np.ndarray, margin: float) -> int:
    return int(np.sum((values < known.min() - margin) | (values > known.max() + margin)))
