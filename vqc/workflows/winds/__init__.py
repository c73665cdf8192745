"""From aircraft reports to winds and flight times."""
