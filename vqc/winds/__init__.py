"""Winds in four dimensions from aircraft reports, and flight times through them (Purser 1989)."""

from vqc.winds.analysis import WindField, analyse
from vqc.winds.flights import Flight, Route, fly
from vqc.winds.tracks import TrackAverages, average_tracks

__all__ = ["Flight", "Route", "TrackAverages", "WindField", "analyse", "average_tracks", "fly"]
