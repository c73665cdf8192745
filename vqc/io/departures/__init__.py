"""The files in which assimilation systems write their departures."""
