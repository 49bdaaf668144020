"""Scorers for features that depend on their past. All read what `inputs/` prepares.

`step` compares a feature with its own recent history. The others compare it with the reference.

"Chosen on the series" means by F1 on the labelled sets that `benchmarks.series` runs, as
docs/benchmarks.md describes. "Chosen on the rates" means by false alarms in `benchmarks.rates`.
"""
