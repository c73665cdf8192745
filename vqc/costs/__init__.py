"""The terms of a cost function, and the penalties on their departures."""
